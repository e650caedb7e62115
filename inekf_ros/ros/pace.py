"""Keeps latency bounded on a computer that cannot keep up."""

from collections.abc import Callable

from inekf_ros.errors import Finding
from inekf_ros.kernels.jit import COMPILED
from inekf_ros.ros.inbox import Message

_LONG_ROUND = 0.1  # s
_ROUNDS_TO_OVERLOAD = 3  # after a mere stall each round is shorter than the last, and none is lost
_WARY_ROUND, _WARY_FOR = 0.03, 5.0  # s: what counts as long for a while after an overload
_KEPT = 8


class Pace:
    """A round handles all that arrived during the last, so rounds grow when the node is behind."""

    def __init__(self, warn: Callable[[Finding], None]) -> None:
        self._warn = warn
        self._long_rounds, self._wary_until = 0, 0.0
        self.is_behind = False
        self.skipped = 0

    def note_round(self, start: float, end: float) -> None:
        wary = end < self._wary_until
        is_long = end - start > (_WARY_ROUND if wary else _LONG_ROUND)
        self._long_rounds = self._long_rounds + 1 if is_long else 0
        self.is_behind = is_long and (wary or self._long_rounds >= _ROUNDS_TO_OVERLOAD)
        if self.is_behind:
            self._wary_until = end + _WARY_FOR
            remedy = "Free a core" if COMPILED else "Install numba (pip install numba)"
            self._warn(
                Finding(
                    "overload",
                    "This computer cannot keep up with the IMU, so samples are skipped to stay "
                    f"current. {remedy}, or lower the IMU's rate.",
                )
            )

    def thin_inputs(self, messages: list[Message], imu_topic: str) -> list[Message]:
        """Interpreted, the filter is the main cost. Compiled, it can still see every sample."""
        if COMPILED:
            return messages
        imu = [i for i, message in enumerate(messages) if message[1] == imu_topic]
        skipped = set(imu) - set(imu[:: -(len(imu) // (4 * _KEPT) + 2)])
        self.skipped += len(skipped)
        return [message for i, message in enumerate(messages) if i not in skipped]

    def thin_outputs(self, count: int) -> slice:
        """Which of ``count`` estimates to publish: a few, up to the newest."""
        stride = count // _KEPT + 1
        kept = slice((count - 1) % stride, None, stride)
        self.skipped += count - len(range(count)[kept])
        return kept
