"""The filter's state and its operations. No other package writes the covariance.

Equation numbers are those of Hartley et al. (2020).
"""
