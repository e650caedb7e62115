# Unitree G1, with the names of unitreerobotics/unitree_ros. Needs that URDF.
# Tested on recorded data: nothing.
# Tested only in simulation: the links, the sole and contact from effort, with the published URDF.
# From documentation: /lowstate is a unitree_hg/LowState, with the pelvis's IMU and no foot force.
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
