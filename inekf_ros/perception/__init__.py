"""Camera models, the feature tracker, lidar deskewing and point maps, on plain arrays."""
