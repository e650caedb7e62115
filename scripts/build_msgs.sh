#!/usr/bin/env bash
# Compile a ROS 2 interface package into a venv that holds ROS from PyPI.
# usage: build_msgs.sh VENV DIR [DEPENDENCY...]    DIR is named as the package, and holds msg/ or srv/
set -euo pipefail
venv=$(realpath "$1")
source_dir=$(realpath "$2")
name=$(basename "$source_dir")
shift 2
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp -r "$source_dir" "$work/src"

cat > "$work/src/package.xml" << XML
<?xml version="1.0"?>
<package format="3">
  <name>$name</name><version>0.0.0</version><description>Local build of $name</description>
  <maintainer email="dev@inekf-ros.invalid">inekf_ros developers</maintainer><license>none</license>
  <member_of_group>rosidl_interface_packages</member_of_group>
</package>
XML
cat > "$work/src/CMakeLists.txt" << 'CMAKE'
cmake_minimum_required(VERSION 3.21)
project(${NAME})
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
foreach(dependency ${DEPENDENCIES})
  find_package(${dependency} REQUIRED)
endforeach()
file(GLOB files RELATIVE ${CMAKE_SOURCE_DIR} msg/*.msg srv/*.srv)
rosidl_generate_interfaces(${NAME} ${files} DEPENDENCIES ${DEPENDENCIES})
# The wheels export include paths of the machine that built them.
get_property(imported DIRECTORY PROPERTY IMPORTED_TARGETS)
list(FILTER imported INCLUDE REGEX "__rosidl_generator_py$")
set_property(TARGET ${imported} PROPERTY INTERFACE_INCLUDE_DIRECTORIES "")
ament_package()
CMAKE

export PATH="$venv/bin:$PATH" AMENT_PREFIX_PATH="$venv"
{
  cmake -S "$work/src" -B "$work/build" -Wno-dev -DNAME="$name" \
    -DDEPENDENCIES="$(IFS=';' && echo "$*")" -DBUILD_TESTING=OFF \
    -DCMAKE_PREFIX_PATH="$venv" -DCMAKE_INSTALL_PREFIX="$venv" \
    -DPython3_EXECUTABLE="$venv/bin/python" &&
    cmake --build "$work/build" -j1 &&
    cmake --install "$work/build"
} > "$work/log" 2>&1 || {
  tail -n 20 "$work/log" >&2
  exit 1
}
