"""`inekf calibrate`: fits the errors of a robot to a bag of its own walking."""
