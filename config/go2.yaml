# Unitree Go2, with the names of unitreerobotics/unitree_ros.
# Tested: everything here, on walks simulated in MuJoCo, and on one of them as a LowState.
# From documentation: the robot publishes that unitree_go/LowState on /lowstate. The preset
# go2_lowstate reads it.
# The forces' unit depends on the message, so their thresholds are left to be found from the data.
/**:
  ros__parameters:
    robot:
      fallback_urdf: urdf/go2.urdf
      base_frame: base
      feet: [FL_foot, FR_foot, RL_foot, RR_foot]
      foot_radius: 0.022
    imu:
      topic: /imu
      frame: imu
    joints:
      topic: /joint_states
    contacts:
      source: force
      topics: [/foot_force]
