"""The feature tracker and lidar motion compensation, on plain arrays."""
