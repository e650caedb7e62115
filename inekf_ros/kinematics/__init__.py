"""The kinematic model of the robot: its URDF, and the poses and Jacobians of its links."""
