<?xml version="1.0"?>
<package format="3">
  <name>inekf_ros</name>
  <version>0.1.0</version>
  <description>Contact-aided invariant EKF for legged robots</description>
  <maintainer email="dev@inekf-ros.invalid">inekf_ros developers</maintainer>
  <license>BSD-3-Clause</license>

  <exec_depend>rclpy</exec_depend>
  <exec_depend>python3-numpy</exec_depend>
  <exec_depend>python3-scipy</exec_depend>
  <exec_depend>python3-yaml</exec_depend>

  <test_depend>python3-pytest</test_depend>

  <export>
    <build_type>ament_python</build_type>
  </export>
</package>
