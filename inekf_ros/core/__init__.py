"""The filter: state, propagation, correction, points and covariance maps."""
