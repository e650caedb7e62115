"""One module for each extra sensor. They are slow beside the IMU, so all is plain NumPy."""
