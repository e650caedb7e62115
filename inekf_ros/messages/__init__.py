"""Convert ROS messages to samples, and estimates to messages. The node and replay share this."""
