"""Run the estimator on a bag: ros2 launch inekf_ros replay.launch.py bag:=BAG config:=cassie"""

from pathlib import Path

from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    IncludeLaunchDescription,
    RegisterEventHandler,
)
from launch.event_handlers import OnProcessIO
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration

from launch import LaunchDescription


def generate_launch_description():
    # The delay lets the node find the bag's topics before their first message.
    command = ["ros2", "bag", "play", LaunchConfiguration("bag"), "--clock", "100", "--delay", "2"]
    unstarted = [ExecuteProcess(cmd=command, output="screen")]

    def play_once_the_node_listens(output):
        listens = b"ready: " in output.text or b"waiting for " in output.text
        return unstarted.pop() if unstarted and listens else None

    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="A ROS 2 bag"),
            DeclareLaunchArgument("config", description="Comma-separated files or presets"),
            RegisterEventHandler(
                OnProcessIO(
                    on_stdout=play_once_the_node_listens, on_stderr=play_once_the_node_listens
                )
            ),
            IncludeLaunchDescription(
                PythonLaunchDescriptionSource(str(Path(__file__).with_name("inekf.launch.py"))),
                launch_arguments=[
                    ("config", LaunchConfiguration("config")),
                    ("use_sim_time", "true"),
                ],
            ),
        ]
    )
