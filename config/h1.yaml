# Unitree H1, with the names of unitreerobotics/unitree_ros. Needs that URDF.
# Tested on recorded data: nothing.
# Tested only in simulation: links, sole, waist and contact from effort, with the published URDF.
# From documentation: /lowstate is a unitree_go/LowState with the torso's IMU, and its motor order.
/**:
  ros__parameters:
    robot:
      extra_links: urdf/h1_imu.urdf
      base_frame: pelvis
      feet: [left_ankle_link, right_ankle_link]
      foot_offset: [0.05, 0.0, -0.062]  # the middle of the sole
      foot_shape: line  # the ankle cannot roll
      foot_axis: [1.0, 0.0, 0.0]
    imu:
      topic: /lowstate
      frame: imu_link
    joints:
      topic: /lowstate
      names: [right_hip_roll_joint, right_hip_pitch_joint, right_knee_joint,
              left_hip_roll_joint, left_hip_pitch_joint, left_knee_joint,
              torso_joint, left_hip_yaw_joint, right_hip_yaw_joint,
              unused, left_ankle_joint, right_ankle_joint,
              right_shoulder_pitch_joint, right_shoulder_roll_joint,
              right_shoulder_yaw_joint, right_elbow_joint,
              left_shoulder_pitch_joint, left_shoulder_roll_joint,
              left_shoulder_yaw_joint, left_elbow_joint]
    contacts:
      source: effort
