<?xml version="1.0"?>
<!-- The IMU of the Unitree H1, where h1.urdf of unitreerobotics/unitree_ros has it.
     h1_with_hand.urdf has the same torso, but not this link. -->
<robot name="h1_imu">
  <link name="torso_link"/>
  <link name="imu_link"/>
  <joint name="imu_joint" type="fixed">
    <parent link="torso_link"/><child link="imu_link"/><origin xyz="-0.04452 -0.01891 0.27756"/>
  </joint>
</robot>
