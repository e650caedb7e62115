# Unitree G1, with the names of unitreerobotics/unitree_ros. Needs that URDF.
# Tried on data: nothing.
# Tried in sim/ only: links, sole and contact from effort, with the published URDF.
# Only read: that /lowstate is a unitree_hg/LowState, with the pelvis's IMU and no foot force.
/**:
  ros__parameters:
    robot:
      base_frame: pelvis
      feet: [left_ankle_roll_link, right_ankle_roll_link]
      foot_offset: [0.035, 0.0, -0.035]  # the middle of the sole
      foot_shape: flat
    imu:
      topic: /lowstate
      frame: imu_in_pelvis
    joints:
      topic: /lowstate
    contacts:
      source: effort
