"""Run the estimator on a robot: ros2 launch inekf_ros inekf.launch.py config:=cassie"""

from pathlib import Path

from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from inekf_ros.config.loading import load_config
from inekf_ros.files import package_folder, read_urdf, resolve_path
from launch import LaunchDescription


def generate_launch_description():
    return LaunchDescription(
        [
            DeclareLaunchArgument("config", description="Comma-separated files or presets"),
            DeclareLaunchArgument(
                "urdf", default_value="", description="Also starts robot_state_publisher"
            ),
            DeclareLaunchArgument("rviz", default_value="false", description="Start RViz"),
            DeclareLaunchArgument("use_sim_time", default_value="false"),
            OpaqueFunction(function=_nodes),
        ]
    )


def _nodes(context):
    sources, urdf = (LaunchConfiguration(name).perform(context) for name in ("config", "urdf"))
    config = load_config(*(source.strip() for source in sources.split(",")))
    clock = {"use_sim_time": IfCondition(LaunchConfiguration("use_sim_time")).evaluate(context)}
    parameters, nodes = {"config": _text(sources)}, []
    if urdf:
        path = resolve_path(urdf, Path.cwd())
        parameters["robot.urdf"] = _text(str(path))
        model = {
            "robot_description": _text(read_urdf(path)),
            "frame_prefix": _text(config.frames.prefix),
        }
        nodes.append(
            Node(
                package="robot_state_publisher",
                executable="robot_state_publisher",
                parameters=[clock, model],
                remappings=[("joint_states", config.joints.topic)],
            )
        )
    ours = {"package": "inekf_ros", "parameters": [clock, parameters], "output": "screen"}
    # If one of these nodes exits, the odometry continues.
    for executable, is_on in (
        ("inekf_tracker", config.camera.image_topic),
        ("inekf_lidar", config.lidar.topic),
    ):
        if is_on:
            nodes.append(Node(executable=executable, **ours))
    view = package_folder("inekf_ros") / "config" / "inekf.rviz"
    return [
        *nodes,
        Node(executable="inekf_node", on_exit=Shutdown(), **ours),
        Node(
            package="rviz2",
            executable="rviz2",
            arguments=["-d", str(view), "-f", config.frames.prefix + config.frames.odom],
            parameters=[clock],
            condition=IfCondition(LaunchConfiguration("rviz")),
        ),
    ]


def _text(value):
    """Force a string. Otherwise launch parses it as YAML, which fails on a URDF with a colon."""
    return ParameterValue(value, value_type=str)
