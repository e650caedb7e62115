"""The camera as an aiding sensor: a multi-state constraint Kalman filter (MSCKF), and landmarks."""
