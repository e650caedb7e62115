# Unitree A1, with the names of unitreerobotics/unitree_ros. Needs that URDF.
# Tested on recorded data: nothing.
# Tested only in simulation: this file, with a Go1's legs, which have the same names and layout.
# Not tested: the links and the foot radius, taken from that URDF. The topics are the go1 preset's.
/**:
  ros__parameters:
    robot:
      base_frame: trunk
      feet: [FL_foot, FR_foot, RL_foot, RR_foot]
      foot_radius: 0.02
    imu:
      topic: /imu
      frame: imu_link
    joints:
      topic: /joint_states
    contacts:
      source: force
      topics: [/foot_force]
