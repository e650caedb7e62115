"""The model of the ground, which estimates and removes the drift of odom's height."""
