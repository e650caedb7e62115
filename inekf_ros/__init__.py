"""The contact-aided invariant EKF for legged robots."""
