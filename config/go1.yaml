# Unitree Go1, with the names of unitreerobotics/unitree_ros. Needs that URDF.
# Tested on recorded data: everything here, on a log of a real Go1 from mrsp/serow.
# The topics are that log's. Its forces are raw counts, so thresholds are found from the data.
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
