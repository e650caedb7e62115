<?xml version="1.0"?>
<!-- Cassie in primitive shapes, with the names and dimensions of UMich-BipedLab/Cassie_Model.
     Each leg is a serial chain: the rods that close its loops are left out. Joints with effort 0
     have no motor. The pelvis carries the whole mass. -->
<robot name="cassie">
  <material name="shell"><color rgba="0.15 0.35 0.7 1"/></material>
  <material name="metal"><color rgba="0.7 0.72 0.75 1"/></material>
  <material name="dark"><color rgba="0.15 0.15 0.17 1"/></material>

  <link name="pelvis">
    <inertial><mass value="31.9"/><inertia ixx="0.3" iyy="0.3" izz="0.3" ixy="0" ixz="0" iyz="0"/></inertial>
    <visual><origin xyz="0.03 0 0.02" rpy="0 0 0"/><geometry><box size="0.26 0.2 0.2"/></geometry><material name="shell"/></visual>
    <visual><origin xyz="0.16 0 0.02" rpy="1.5708 0 0"/><geometry><cylinder radius="0.1" length="0.2"/></geometry><material name="shell"/></visual>
  </link>
  <link name="vectorNav"/>
  <joint name="fixed_pelvis_to_vectorNav" type="fixed">
    <parent link="pelvis"/><child link="vectorNav"/><origin xyz="0.03155 0 -0.07996" rpy="0 0 0"/>
  </joint>

  <joint name="fixed_left" type="fixed">
    <parent link="pelvis"/><child link="left_pelvis_abduction"/><origin xyz="0.021 0.135 0" rpy="0 1.57079632679 0"/>
  </joint>
  <link name="left_pelvis_abduction">
    <visual><origin xyz="0 0 0" rpy="0 0 0"/><geometry><cylinder radius="0.05" length="0.09"/></geometry><material name="dark"/></visual>
  </link>
  <joint name="hip_abduction_left" type="revolute">
    <parent link="left_pelvis_abduction"/><child link="left_pelvis_rotation"/><origin xyz="0 0 -0.07" rpy="0 -1.57079632679 0"/>
    <axis xyz="1 0 0"/><limit lower="-0.2618" upper="0.3927" effort="4.5" velocity="12.1475"/>
  </joint>
  <link name="left_pelvis_rotation">
    <visual><origin xyz="0 0 0" rpy="0 0 0"/><geometry><cylinder radius="0.05" length="0.09"/></geometry><material name="metal"/></visual>
  </link>
  <joint name="hip_rotation_left" type="revolute">
    <parent link="left_pelvis_rotation"/><child link="left_hip"/><origin xyz="0 0 -0.09" rpy="0 1.57079632679 -1.57079632679"/>
    <axis xyz="-1 0 0"/><limit lower="-0.3927" upper="0.3927" effort="4.5" velocity="12.1475"/>
  </joint>
  <link name="left_hip">
    <visual><origin xyz="0 0 0" rpy="0 0 0"/><geometry><cylinder radius="0.06" length="0.08"/></geometry><material name="dark"/></visual>
  </link>
  <joint name="hip_flexion_left" type="revolute">
    <parent link="left_hip"/><child link="left_thigh"/><origin xyz="0 0 0" rpy="0 0 0"/>
    <axis xyz="0 0 1"/><limit lower="-0.8727" upper="1.3963" effort="12.2" velocity="8.5085"/>
  </joint>
  <link name="left_thigh">
    <visual><origin xyz="0.06 0 0" rpy="0 0 0"/><geometry><box size="0.12 0.13 0.09"/></geometry><material name="shell"/></visual>
    <visual><origin xyz="0.12 0 0" rpy="0 0 0"/><geometry><cylinder radius="0.07" length="0.09"/></geometry><material name="shell"/></visual>
  </link>
  <joint name="knee_joint_left" type="revolute">
    <parent link="left_thigh"/><child link="left_knee"/><origin xyz="0.12 0 0.0045" rpy="0 0 0"/>
    <axis xyz="0 0 1"/><limit lower="-2.8623" upper="-0.6458" effort="12.2" velocity="8.5085"/>
  </joint>
  <link name="left_knee">
    <visual><origin xyz="0.0303 0.0237 0" rpy="0 1.5708 0.663"/><geometry><cylinder radius="0.03" length="0.077"/></geometry><material name="dark"/></visual>
  </link>
  <joint name="knee_to_shin_left" type="revolute">
    <parent link="left_knee"/><child link="left_shin"/><origin xyz="0.0607 0.0474 0" rpy="0 0 0"/>
    <axis xyz="0 0 1"/><limit lower="-0.35" upper="0.35" effort="0" velocity="100"/>
  </joint>
  <link name="left_shin">
    <visual><origin xyz="0.2174 0.01 0" rpy="0 1.5708 0.046"/><geometry><cylinder radius="0.022" length="0.4353"/></geometry><material name="metal"/></visual>
  </link>
  <joint name="ankle_joint_left" type="revolute">
    <parent link="left_shin"/><child link="left_tarsus"/><origin xyz="0.4348 0.02 0" rpy="0 0 0"/>
    <axis xyz="0 0 1"/><limit lower="0.87" upper="2.97" effort="0" velocity="100"/>
  </joint>
  <link name="left_tarsus">
    <visual><origin xyz="0 0 0" rpy="0 0 0"/><geometry><cylinder radius="0.04" length="0.06"/></geometry><material name="dark"/></visual>
    <visual><origin xyz="0.204 -0.02 0" rpy="0 1.5708 -0.0977"/><geometry><cylinder radius="0.018" length="0.41"/></geometry><material name="shell"/></visual>
  </link>
  <joint name="toe_joint_left" type="revolute">
    <parent link="left_tarsus"/><child link="left_toe"/><origin xyz="0.408 -0.04 0" rpy="0 0 0"/>
    <axis xyz="0 0 1"/><limit lower="-2.4435" upper="-0.5236" effort="0.9" velocity="11.5192"/>
  </joint>
  <link name="left_toe">
    <visual><origin xyz="0 0 0" rpy="0 0 0"/><geometry><cylinder radius="0.022" length="0.04"/></geometry><material name="dark"/></visual>
    <visual><origin xyz="0.0074 0.0242 0" rpy="0 1.5708 1.275"/><geometry><cylinder radius="0.012" length="0.0505"/></geometry><material name="metal"/></visual>
    <visual><origin xyz="0.0147 0.0483 0" rpy="0 1.5708 2.4443"/><geometry><cylinder radius="0.01" length="0.16"/></geometry><material name="dark"/></visual>
  </link>

  <joint name="fixed_right" type="fixed">
    <parent link="pelvis"/><child link="right_pelvis_abduction"/><origin xyz="0.021 -0.135 0" rpy="0 1.57079632679 0"/>
  </joint>
  <link name="right_pelvis_abduction">
    <visual><origin xyz="0 0 0" rpy="0 0 0"/><geometry><cylinder radius="0.05" length="0.09"/></geometry><material name="dark"/></visual>
  </link>
  <joint name="hip_abduction_right" type="revolute">
    <parent link="right_pelvis_abduction"/><child link="right_pelvis_rotation"/><origin xyz="0 0 -0.07" rpy="0 -1.57079632679 0"/>
    <axis xyz="1 0 0"/><limit lower="-0.3927" upper="0.2618" effort="4.5" velocity="12.1475"/>
  </joint>
  <link name="right_pelvis_rotation">
    <visual><origin xyz="0 0 0" rpy="0 0 0"/><geometry><cylinder radius="0.05" length="0.09"/></geometry><material name="metal"/></visual>
  </link>
  <joint name="hip_rotation_right" type="revolute">
    <parent link="right_pelvis_rotation"/><child link="right_hip"/><origin xyz="0 0 -0.09" rpy="0 1.57079632679 -1.57079632679"/>
    <axis xyz="-1 0 0"/><limit lower="-0.3927" upper="0.3927" effort="4.5" velocity="12.1475"/>
  </joint>
  <link name="right_hip">
    <visual><origin xyz="0 0 0" rpy="0 0 0"/><geometry><cylinder radius="0.06" length="0.08"/></geometry><material name="dark"/></visual>
  </link>
  <joint name="hip_flexion_right" type="revolute">
    <parent link="right_hip"/><child link="right_thigh"/><origin xyz="0 0 0" rpy="0 0 0"/>
    <axis xyz="0 0 1"/><limit lower="-0.8727" upper="1.3963" effort="12.2" velocity="8.5085"/>
  </joint>
  <link name="right_thigh">
    <visual><origin xyz="0.06 0 0" rpy="0 0 0"/><geometry><box size="0.12 0.13 0.09"/></geometry><material name="shell"/></visual>
    <visual><origin xyz="0.12 0 0" rpy="0 0 0"/><geometry><cylinder radius="0.07" length="0.09"/></geometry><material name="shell"/></visual>
  </link>
  <joint name="knee_joint_right" type="revolute">
    <parent link="right_thigh"/><child link="right_knee"/><origin xyz="0.12 0 -0.0045" rpy="0 0 0"/>
    <axis xyz="0 0 1"/><limit lower="-2.8623" upper="-0.6458" effort="12.2" velocity="8.5085"/>
  </joint>
  <link name="right_knee">
    <visual><origin xyz="0.0303 0.0237 0" rpy="0 1.5708 0.663"/><geometry><cylinder radius="0.03" length="0.077"/></geometry><material name="dark"/></visual>
  </link>
  <joint name="knee_to_shin_right" type="revolute">
    <parent link="right_knee"/><child link="right_shin"/><origin xyz="0.0607 0.0474 0" rpy="0 0 0"/>
    <axis xyz="0 0 1"/><limit lower="-0.35" upper="0.35" effort="0" velocity="100"/>
  </joint>
  <link name="right_shin">
    <visual><origin xyz="0.2174 0.01 0" rpy="0 1.5708 0.046"/><geometry><cylinder radius="0.022" length="0.4353"/></geometry><material name="metal"/></visual>
  </link>
  <joint name="ankle_joint_right" type="revolute">
    <parent link="right_shin"/><child link="right_tarsus"/><origin xyz="0.4348 0.02 0" rpy="0 0 0"/>
    <axis xyz="0 0 1"/><limit lower="0.87" upper="2.97" effort="0" velocity="100"/>
  </joint>
  <link name="right_tarsus">
    <visual><origin xyz="0 0 0" rpy="0 0 0"/><geometry><cylinder radius="0.04" length="0.06"/></geometry><material name="dark"/></visual>
    <visual><origin xyz="0.204 -0.02 0" rpy="0 1.5708 -0.0977"/><geometry><cylinder radius="0.018" length="0.41"/></geometry><material name="shell"/></visual>
  </link>
  <joint name="toe_joint_right" type="revolute">
    <parent link="right_tarsus"/><child link="right_toe"/><origin xyz="0.408 -0.04 0" rpy="0 0 0"/>
    <axis xyz="0 0 1"/><limit lower="-2.4435" upper="-0.5236" effort="0.9" velocity="11.5192"/>
  </joint>
  <link name="right_toe">
    <visual><origin xyz="0 0 0" rpy="0 0 0"/><geometry><cylinder radius="0.022" length="0.04"/></geometry><material name="dark"/></visual>
    <visual><origin xyz="0.0074 0.0242 0" rpy="0 1.5708 1.275"/><geometry><cylinder radius="0.012" length="0.0505"/></geometry><material name="metal"/></visual>
    <visual><origin xyz="0.0147 0.0483 0" rpy="0 1.5708 2.4443"/><geometry><cylinder radius="0.01" length="0.16"/></geometry><material name="dark"/></visual>
  </link>
</robot>
