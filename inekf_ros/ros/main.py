"""The entry points of the three nodes: signals, start-up errors and the exit status."""

import os
import signal
import sys
from collections.abc import Callable
from contextlib import nullcontext
from itertools import takewhile
from pkgutil import resolve_name

from inekf_ros.errors import InekfError

_USAGE = "usage: {} --ros-args -p config:=FILE|PRESET[,...] [-p KEY:=VALUE ...]"
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def main() -> int:
    return _program("inekf_node", "inekf", "inekf_ros.ros.node:EstimatorNode")


def tracker() -> int:
    return _program("inekf_tracker", "inekf_tracker", "inekf_ros.ros.tracker:TrackerNode")


def lidar() -> int:
    return _program("inekf_lidar", "inekf_lidar", "inekf_ros.ros.lidar:LidarNode")


def _program(program: str, node_name: str, node_class: str) -> int:
    usage = _USAGE.format(program)
    signalled: list[int] = []
    for number in _SIGNALS:
        signal.signal(number, lambda number, _: signalled.append(number))
    # The matrices are small, and idle BLAS threads busy-wait. Set this before NumPy loads.
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")

    own_arguments = list(takewhile(lambda word: word != "--ros-args", sys.argv[1:]))
    if own_arguments in (["-h"], ["--help"]):
        print(usage)
        return 0
    try:
        if own_arguments:
            raise InekfError(
                f"'{own_arguments[0]}' comes before --ros-args, where no argument is "
                f"allowed.\n{usage}"
            )
        _run(node_name, node_class, usage, stop=lambda: bool(signalled))
    except InekfError as error:
        print(f"{program}: {error}", file=sys.stderr)
        return 1
    finally:
        for number in _SIGNALS:  # launch sends a second signal, which may come during the exit
            signal.signal(number, signal.SIG_IGN)
    return 0


def _run(node_name: str, node_class: str, usage: str, stop: Callable[[], bool]) -> None:
    try:
        import rclpy
        from rclpy.signals import SignalHandlerOptions
    except ImportError as error:
        raise InekfError(
            f"ROS 2 cannot be loaded ({error}). Source its setup.bash, or run `make setup`."
        ) from None
    from inekf_ros.ros.parameters import PermissiveNode
    from inekf_ros.ros.transport import large_receive_buffer

    start = resolve_name(node_class)
    try:
        # Images and scans are better off in shared memory.
        with large_receive_buffer() if node_name == "inekf" else nullcontext():
            rclpy.init(args=sys.argv, signal_handler_options=SignalHandlerOptions.NO)
            node = PermissiveNode(node_name)
    except (RuntimeError, ValueError, TypeError) as error:
        reason = str(error).split(", at ")[0].strip()
        raise InekfError(f"ROS cannot start with these arguments: {reason}\n{usage}") from None
    try:
        start(node).run(stop)
    finally:
        node.destroy_node()
        rclpy.try_shutdown()


if __name__ == "__main__":
    sys.exit(main())
