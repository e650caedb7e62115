"""Write an MCAP in which the usual viewers show the robot walking."""
