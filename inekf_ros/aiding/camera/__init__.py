"""The camera as an aiding sensor: the MSCKF, and stereo landmarks."""
