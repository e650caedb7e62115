# A stock Unitree Go2, which publishes only a unitree_go/LowState. Otherwise the same as go2.yaml.
# Tested: on a walk simulated in MuJoCo, as a LowState.
# From documentation: the topic, and the order of the motors and forces.
/**:
  ros__parameters:
    robot:
      fallback_urdf: urdf/go2.urdf
      base_frame: base
      feet: [FL_foot, FR_foot, RL_foot, RR_foot]
      foot_radius: 0.022
    imu:
      topic: /lowstate
      frame: imu
    joints:
      topic: /lowstate
    contacts:
      source: force
      topics: [/lowstate]
