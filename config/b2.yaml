# Unitree B2, with the names of unitreerobotics/unitree_ros. Needs that URDF.
# Tested on recorded data: nothing.
# Tested only in simulation: everything here, on a walk simulated in MuJoCo.
# From documentation: the robot publishes a unitree_go/LowState on /lowstate, with the Go2's motor
# order. To use it, set imu.topic and joints.topic to /lowstate.
/**:
  ros__parameters:
    robot:
      base_frame: base_link
      feet: [FL_foot, FR_foot, RL_foot, RR_foot]
      foot_radius: 0.032
    imu:
      topic: /imu
      frame: imu_link
    joints:
      topic: /joint_states
    contacts:
      source: effort
