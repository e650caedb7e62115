"""The file names and columns that the writers and the reader of an output folder share."""

FORMAT_VERSION = 1
FILES = (
    *("trajectory.tum", "trajectory_map.tum", "trajectory_aligned.tum", "trajectory_truth.tum"),
    *("trajectory_smoothed.tum", "states_smoothed.csv"),
    *("landmarks.txt", "landmarks.ply", "map.ply"),
    *("estimate.mcap", "states.csv", "trace.csv", "summary.json", "report.html"),
)

# In each table, one column per foot follows these.
STATE_COLUMNS = (
    *("t", "x", "y", "z", "qx", "qy", "qz", "qw", "vx", "vy", "vz", "wx", "wy", "wz"),
    *(f"{sensor}_bias_{axis}" for sensor in ("gyroscope", "accelerometer") for axis in "xyz"),
    *(f"sigma_{part}" for part in ("x", "y", "z", "roll", "pitch", "yaw", "vx", "vy", "vz")),
    "segment",
)
CALIBRATION_COLUMNS = "joints_time_offset", "joints_compliance"  # of states.csv, after the feet
TRACE_COLUMNS = "t", "segment", "imu_interval", "joint_age", "contact_age", "nis"
