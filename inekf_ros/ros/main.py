"""The `inekf_node` program: signals, start-up errors and the exit status."""

import os
import signal
import sys
from itertools import takewhile

from inekf_ros.errors import InekfError

_USAGE = "usage: inekf_node --ros-args -p config:=FILE|PRESET[,...] [-p KEY:=VALUE ...]"
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def main() -> int:
    signalled: list[int] = []
    for number in _SIGNALS:
        signal.signal(number, lambda number, _: signalled.append(number))
    # The matrices are small, and idle BLAS threads spin. This must come before NumPy loads.
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")

    own_arguments = list(takewhile(lambda word: word != "--ros-args", sys.argv[1:]))
    if own_arguments in (["-h"], ["--help"]):
        print(_USAGE)
        return 0
    try:
        if own_arguments:
            raise InekfError(f"'{own_arguments[0]}' stands before --ros-args.\n{_USAGE}")
        _run(signalled)
    except InekfError as error:
        print(f"inekf_node: {error}", file=sys.stderr)
        return 1
    finally:
        for number in _SIGNALS:  # launch sends a second one, which may come while Python exits
            signal.signal(number, signal.SIG_IGN)
    return 0


def _run(signalled: list[int]) -> None:
    try:
        import rclpy
        from rclpy.signals import SignalHandlerOptions
    except ImportError as error:
        raise InekfError(
            f"ROS 2 cannot be loaded ({error}). Source its setup.bash, or run `make setup`."
        ) from None
    from inekf_ros.ros.node import EstimatorNode
    from inekf_ros.ros.parameters import OpenNode

    try:
        rclpy.init(args=sys.argv, signal_handler_options=SignalHandlerOptions.NO)
        node = OpenNode("inekf")
    except (RuntimeError, ValueError, TypeError) as error:
        reason = str(error).split(", at ")[0].strip()
        raise InekfError(f"ROS cannot start with these arguments: {reason}\n{_USAGE}") from None
    try:
        EstimatorNode(node).run(stop=lambda: bool(signalled))
    finally:
        node.destroy_node()
        rclpy.try_shutdown()


if __name__ == "__main__":
    sys.exit(main())
