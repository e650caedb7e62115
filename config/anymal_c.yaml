# ANYbotics ANYmal C, with the names of its published URDF. Needs that URDF.
# Tested on recorded data: nothing.
# Tested only in simulation: the links, the foot and contact from effort, with the published URDF.
# The topics are the usual ROS names, not the vendor's: set them to your driver's.
/**:
  ros__parameters:
    robot:
      base_frame: base
      feet: [LF_FOOT, RF_FOOT, LH_FOOT, RH_FOOT]
      foot_offset: [0.0, 0.0, 0.0225]
      foot_radius: 0.03
    imu:
      topic: /imu
      frame: imu_link
    joints:
      topic: /joint_states
    contacts:
      source: effort
