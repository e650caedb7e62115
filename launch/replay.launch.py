"""Run the estimator on a bag: ros2 launch inekf_ros replay.launch.py bag:=BAG config:=cassie"""

from pathlib import Path

from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    IncludeLaunchDescription,
    OpaqueFunction,
    RegisterEventHandler,
)
from launch.event_handlers import OnProcessExit, OnProcessIO
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration

from inekf_ros.ros.launching import Readiness, launch_config
from launch import LaunchDescription


def generate_launch_description():
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="A ROS 2 bag"),
            DeclareLaunchArgument("config", description="Comma-separated files or presets"),
            OpaqueFunction(function=_play_once_the_nodes_listen),
            IncludeLaunchDescription(
                PythonLaunchDescriptionSource(str(Path(__file__).with_name("inekf.launch.py"))),
                launch_arguments=[
                    ("config", LaunchConfiguration("config")),
                    ("use_sim_time", "true"),
                ],
            ),
        ]
    )


def _play_once_the_nodes_listen(context):
    # The delay lets the nodes find the bag's topics before their first message.
    command = ["ros2", "bag", "play", LaunchConfiguration("bag"), "--clock", "100", "--delay", "2"]
    play = ExecuteProcess(cmd=command, output="screen")
    readiness = Readiness(launch_config(LaunchConfiguration("config").perform(context)))

    def on_output(event):
        return play if readiness.on_output(event.cmd[0], event.text) else None

    def on_exit(event, context):
        return play if not context.is_shutdown and readiness.on_exit(event.cmd[0]) else None

    return [
        RegisterEventHandler(OnProcessIO(on_stdout=on_output, on_stderr=on_output)),
        RegisterEventHandler(OnProcessExit(on_exit=on_exit)),
    ]
