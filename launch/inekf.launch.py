"""Run the estimator on a robot: ros2 launch inekf_ros inekf.launch.py config:=go2_lowstate"""

from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from inekf_ros.files import package_folder
from inekf_ros.ros.launching import (
    ESTIMATOR,
    description,
    executables,
    launch_config,
    relays_joints,
)
from launch import LaunchDescription

_LINK_RATE = 60.0  # Hz of the links' transforms; the default of 20 makes the legs stutter in RViz


def generate_launch_description():
    return LaunchDescription(
        [
            DeclareLaunchArgument("config", description="Comma-separated files or presets"),
            DeclareLaunchArgument("urdf", default_value="", description="Overrides robot.urdf"),
            DeclareLaunchArgument(
                "robot_state_publisher",
                default_value="auto",
                description="Start it: true, false, or auto, which is with urdf or a LowState",
            ),
            DeclareLaunchArgument("rviz", default_value="false", description="Start RViz"),
            DeclareLaunchArgument("use_sim_time", default_value="false"),
            OpaqueFunction(function=_nodes),
        ]
    )


def _nodes(context):
    def text(name):
        return LaunchConfiguration(name).perform(context)

    def is_true(name):
        return IfCondition(LaunchConfiguration(name)).evaluate(context)

    config = launch_config(text("config"), text("urdf"))
    clock, parameters = {"use_sim_time": is_true("use_sim_time")}, {"config": _text(text("config"))}
    if text("urdf"):
        parameters["robot.urdf"] = _text(str(config.robot.urdf))
    ours = {"package": "inekf_ros", "parameters": [clock, parameters], "output": "screen"}
    # If another node exits, the odometry continues.
    nodes = [
        Node(executable=name, on_exit=Shutdown() if name == ESTIMATOR else None, **ours)
        for name in executables(config)
    ]

    if text("robot_state_publisher") == "auto":
        publishes_links = text("urdf") or relays_joints(config)
    else:
        publishes_links = is_true("robot_state_publisher")
    if publishes_links and (urdf := description(config)):
        model = {
            "robot_description": _text(urdf),
            "frame_prefix": _text(config.frames.prefix),
            "publish_frequency": _LINK_RATE,
        }
        nodes.append(
            Node(
                package="robot_state_publisher",
                executable="robot_state_publisher",
                parameters=[clock, model],
                remappings=[] if relays_joints(config) else [("joint_states", config.joints.topic)],
            )
        )
    if is_true("rviz"):
        view = package_folder("inekf_ros") / "config" / "inekf.rviz"
        arguments = ["-d", str(view), "-f", config.frames.prefix + config.frames.odom]
        nodes.append(
            Node(package="rviz2", executable="rviz2", arguments=arguments, parameters=[clock])
        )
    return nodes


def _text(value):
    """Force a string. Otherwise launch parses it as YAML, which fails on a URDF with a colon."""
    return ParameterValue(value, value_type=str)
