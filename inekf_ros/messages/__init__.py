"""ROS messages to samples, and estimates to messages, for the node and replay alike."""
