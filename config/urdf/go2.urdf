<?xml version="1.0"?>
<!-- Unitree Go2 in primitive shapes, with the names and dimensions of unitreerobotics/unitree_ros.
     The base carries the whole mass. -->
<robot name="go2">
  <material name="shell"><color rgba="0.72 0.74 0.78 1"/></material>
  <material name="dark"><color rgba="0.15 0.15 0.17 1"/></material>

  <link name="base">
    <inertial><mass value="16.1"/><inertia ixx="0.17" iyy="0.48" izz="0.53" ixy="0" ixz="0" iyz="0"/></inertial>
    <visual><origin xyz="0 0 0" rpy="0 0 0"/><geometry><box size="0.376 0.15 0.114"/></geometry><material name="shell"/></visual>
    <visual><origin xyz="0.255 0 0.012" rpy="0 0 0"/><geometry><box size="0.14 0.09 0.09"/></geometry><material name="shell"/></visual>
    <visual><origin xyz="0.29 0 -0.05" rpy="0 0 0"/><geometry><sphere radius="0.04"/></geometry><material name="dark"/></visual>
  </link>
  <link name="imu"/>
  <joint name="imu_joint" type="fixed">
    <parent link="base"/><child link="imu"/><origin xyz="-0.02557 0 0.04232" rpy="0 0 0"/>
  </joint>

  <joint name="FL_hip_joint" type="revolute">
    <parent link="base"/><child link="FL_hip"/><origin xyz="0.1934 0.0465 0" rpy="0 0 0"/>
    <axis xyz="1 0 0"/><limit lower="-1.0472" upper="1.0472" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="FL_hip">
    <visual><origin xyz="0 0.04 0" rpy="1.5708 0 0"/><geometry><cylinder radius="0.046" length="0.07"/></geometry><material name="dark"/></visual>
  </link>
  <joint name="FL_thigh_joint" type="revolute">
    <parent link="FL_hip"/><child link="FL_thigh"/><origin xyz="0 0.0955 0" rpy="0 0 0"/>
    <axis xyz="0 1 0"/><limit lower="-1.5708" upper="3.4907" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="FL_thigh">
    <visual><origin xyz="0 0 0" rpy="1.5708 0 0"/><geometry><cylinder radius="0.048" length="0.04"/></geometry><material name="shell"/></visual>
    <visual><origin xyz="0 0 -0.1065" rpy="0 0 0"/><geometry><box size="0.04 0.028 0.213"/></geometry><material name="shell"/></visual>
  </link>
  <joint name="FL_calf_joint" type="revolute">
    <parent link="FL_thigh"/><child link="FL_calf"/><origin xyz="0 0 -0.213" rpy="0 0 0"/>
    <axis xyz="0 1 0"/><limit lower="-2.7227" upper="-0.83776" effort="45.43" velocity="15.7"/>
  </joint>
  <link name="FL_calf">
    <visual><origin xyz="0 0 0" rpy="1.5708 0 0"/><geometry><cylinder radius="0.022" length="0.032"/></geometry><material name="dark"/></visual>
    <visual><origin xyz="0 0 -0.1065" rpy="0 0 0"/><geometry><cylinder radius="0.011" length="0.213"/></geometry><material name="shell"/></visual>
  </link>
  <joint name="FL_foot_joint" type="fixed">
    <parent link="FL_calf"/><child link="FL_foot"/><origin xyz="0 0 -0.213" rpy="0 0 0"/>
  </joint>
  <link name="FL_foot">
    <visual><origin xyz="0 0 0" rpy="0 0 0"/><geometry><sphere radius="0.022"/></geometry><material name="dark"/></visual>
  </link>

  <joint name="FR_hip_joint" type="revolute">
    <parent link="base"/><child link="FR_hip"/><origin xyz="0.1934 -0.0465 0" rpy="0 0 0"/>
    <axis xyz="1 0 0"/><limit lower="-1.0472" upper="1.0472" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="FR_hip">
    <visual><origin xyz="0 -0.04 0" rpy="1.5708 0 0"/><geometry><cylinder radius="0.046" length="0.07"/></geometry><material name="dark"/></visual>
  </link>
  <joint name="FR_thigh_joint" type="revolute">
    <parent link="FR_hip"/><child link="FR_thigh"/><origin xyz="0 -0.0955 0" rpy="0 0 0"/>
    <axis xyz="0 1 0"/><limit lower="-1.5708" upper="3.4907" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="FR_thigh">
    <visual><origin xyz="0 0 0" rpy="1.5708 0 0"/><geometry><cylinder radius="0.048" length="0.04"/></geometry><material name="shell"/></visual>
    <visual><origin xyz="0 0 -0.1065" rpy="0 0 0"/><geometry><box size="0.04 0.028 0.213"/></geometry><material name="shell"/></visual>
  </link>
  <joint name="FR_calf_joint" type="revolute">
    <parent link="FR_thigh"/><child link="FR_calf"/><origin xyz="0 0 -0.213" rpy="0 0 0"/>
    <axis xyz="0 1 0"/><limit lower="-2.7227" upper="-0.83776" effort="45.43" velocity="15.7"/>
  </joint>
  <link name="FR_calf">
    <visual><origin xyz="0 0 0" rpy="1.5708 0 0"/><geometry><cylinder radius="0.022" length="0.032"/></geometry><material name="dark"/></visual>
    <visual><origin xyz="0 0 -0.1065" rpy="0 0 0"/><geometry><cylinder radius="0.011" length="0.213"/></geometry><material name="shell"/></visual>
  </link>
  <joint name="FR_foot_joint" type="fixed">
    <parent link="FR_calf"/><child link="FR_foot"/><origin xyz="0 0 -0.213" rpy="0 0 0"/>
  </joint>
  <link name="FR_foot">
    <visual><origin xyz="0 0 0" rpy="0 0 0"/><geometry><sphere radius="0.022"/></geometry><material name="dark"/></visual>
  </link>

  <joint name="RL_hip_joint" type="revolute">
    <parent link="base"/><child link="RL_hip"/><origin xyz="-0.1934 0.0465 0" rpy="0 0 0"/>
    <axis xyz="1 0 0"/><limit lower="-1.0472" upper="1.0472" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="RL_hip">
    <visual><origin xyz="0 0.04 0" rpy="1.5708 0 0"/><geometry><cylinder radius="0.046" length="0.07"/></geometry><material name="dark"/></visual>
  </link>
  <joint name="RL_thigh_joint" type="revolute">
    <parent link="RL_hip"/><child link="RL_thigh"/><origin xyz="0 0.0955 0" rpy="0 0 0"/>
    <axis xyz="0 1 0"/><limit lower="-0.5236" upper="4.5379" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="RL_thigh">
    <visual><origin xyz="0 0 0" rpy="1.5708 0 0"/><geometry><cylinder radius="0.048" length="0.04"/></geometry><material name="shell"/></visual>
    <visual><origin xyz="0 0 -0.1065" rpy="0 0 0"/><geometry><box size="0.04 0.028 0.213"/></geometry><material name="shell"/></visual>
  </link>
  <joint name="RL_calf_joint" type="revolute">
    <parent link="RL_thigh"/><child link="RL_calf"/><origin xyz="0 0 -0.213" rpy="0 0 0"/>
    <axis xyz="0 1 0"/><limit lower="-2.7227" upper="-0.83776" effort="45.43" velocity="15.7"/>
  </joint>
  <link name="RL_calf">
    <visual><origin xyz="0 0 0" rpy="1.5708 0 0"/><geometry><cylinder radius="0.022" length="0.032"/></geometry><material name="dark"/></visual>
    <visual><origin xyz="0 0 -0.1065" rpy="0 0 0"/><geometry><cylinder radius="0.011" length="0.213"/></geometry><material name="shell"/></visual>
  </link>
  <joint name="RL_foot_joint" type="fixed">
    <parent link="RL_calf"/><child link="RL_foot"/><origin xyz="0 0 -0.213" rpy="0 0 0"/>
  </joint>
  <link name="RL_foot">
    <visual><origin xyz="0 0 0" rpy="0 0 0"/><geometry><sphere radius="0.022"/></geometry><material name="dark"/></visual>
  </link>

  <joint name="RR_hip_joint" type="revolute">
    <parent link="base"/><child link="RR_hip"/><origin xyz="-0.1934 -0.0465 0" rpy="0 0 0"/>
    <axis xyz="1 0 0"/><limit lower="-1.0472" upper="1.0472" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="RR_hip">
    <visual><origin xyz="0 -0.04 0" rpy="1.5708 0 0"/><geometry><cylinder radius="0.046" length="0.07"/></geometry><material name="dark"/></visual>
  </link>
  <joint name="RR_thigh_joint" type="revolute">
    <parent link="RR_hip"/><child link="RR_thigh"/><origin xyz="0 -0.0955 0" rpy="0 0 0"/>
    <axis xyz="0 1 0"/><limit lower="-0.5236" upper="4.5379" effort="23.7" velocity="30.1"/>
  </joint>
  <link name="RR_thigh">
    <visual><origin xyz="0 0 0" rpy="1.5708 0 0"/><geometry><cylinder radius="0.048" length="0.04"/></geometry><material name="shell"/></visual>
    <visual><origin xyz="0 0 -0.1065" rpy="0 0 0"/><geometry><box size="0.04 0.028 0.213"/></geometry><material name="shell"/></visual>
  </link>
  <joint name="RR_calf_joint" type="revolute">
    <parent link="RR_thigh"/><child link="RR_calf"/><origin xyz="0 0 -0.213" rpy="0 0 0"/>
    <axis xyz="0 1 0"/><limit lower="-2.7227" upper="-0.83776" effort="45.43" velocity="15.7"/>
  </joint>
  <link name="RR_calf">
    <visual><origin xyz="0 0 0" rpy="1.5708 0 0"/><geometry><cylinder radius="0.022" length="0.032"/></geometry><material name="dark"/></visual>
    <visual><origin xyz="0 0 -0.1065" rpy="0 0 0"/><geometry><cylinder radius="0.011" length="0.213"/></geometry><material name="shell"/></visual>
  </link>
  <joint name="RR_foot_joint" type="fixed">
    <parent link="RR_calf"/><child link="RR_foot"/><origin xyz="0 0 -0.213" rpy="0 0 0"/>
  </joint>
  <link name="RR_foot">
    <visual><origin xyz="0 0 0" rpy="0 0 0"/><geometry><sphere radius="0.022"/></geometry><material name="dark"/></visual>
  </link>
</robot>
