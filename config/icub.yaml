# IIT iCub. Needs its URDF.
# Tested on recorded data: everything here, on two logs of a real iCub from
# ami-iit/paper_ramadoss_2021_icra_proprioceptive-base-estimator. The topics are those logs'.
/**:
  ros__parameters:
    robot:
      base_frame: root_link
      feet: [l_sole, r_sole]
      foot_shape: flat
    imu:  # the one in the waist
      topic: /imu
      xyz: [0.085155, -0.011, -0.112309]
      rpy: [-2.0943952, 0.0, -1.5707963]
    joints:
      topic: /joint_states
    contacts:
      source: force
      topics: [/left_foot/wrench, /right_foot/wrench]
      make: 150.0  # N
      break: 120.0
