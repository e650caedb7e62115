# Unitree Go2-W, with the names of unitreerobotics/unitree_ros. Needs that URDF.
# Tested on recorded data: nothing.
# Tested only in simulation: links, wheels and contact from effort, on a drive simulated in MuJoCo.
# From documentation: the robot publishes a unitree_go/LowState on /lowstate, and its motor order.
# To use it, set imu.topic and joints.topic to /lowstate.
/**:
  ros__parameters:
    robot:
      base_frame: base
      feet: [FL_foot, FR_foot, RL_foot, RR_foot]
      foot_radius: 0.086
      foot_shape: wheel
    imu:
      topic: /imu
      frame: imu
    joints:
      topic: /joint_states
      names: [FR_hip_joint, FR_thigh_joint, FR_calf_joint,
              FL_hip_joint, FL_thigh_joint, FL_calf_joint,
              RR_hip_joint, RR_thigh_joint, RR_calf_joint,
              RL_hip_joint, RL_thigh_joint, RL_calf_joint,
              FR_foot_joint, FL_foot_joint, RR_foot_joint, RL_foot_joint]
    contacts:
      source: effort
