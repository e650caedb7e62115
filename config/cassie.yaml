# Agility Robotics Cassie, with the names of UMich-BipedLab/Cassie_Model.
# Tested on recorded data: links, foot, IMU extrinsics and flags, on the simulated walk of
# Hartley et al. Tested only in the built-in simulator: the springs.
# A real Cassie has no foot sensor: set `contacts.source: spring`.
# The topics are that log's; no vendor driver defines them.
/**:
  ros__parameters:
    robot:
      fallback_urdf: urdf/cassie.urdf
      base_frame: pelvis
      feet: [left_toe, right_toe]
      foot_offset: [0.02115, 0.056, 0.0]
      foot_shape: line
      foot_axis: [-0.7666, 0.6422, 0.0]
    imu:
      topic: /imu
      frame: vectorNav
      rpy: [3.14159265359, 0.0, 0.0]  # z down
    joints:
      topic: /joint_states
    contacts:
      source: flag
      topics: [/contacts]
