"""The messages of the status topic, which are the same from the node and in a written bag."""

from collections.abc import Iterator

from inekf_ros.estimator.estimate import STATUS, Estimates
from inekf_ros.messages.clocks import SECOND
from inekf_ros.messages.encoding import CDR, strings
from inekf_ros.monitor.status import STATUSES, Status

STATUS_TYPE = "std_msgs/msg/String"
_PERIOD_NS = SECOND // 10  # between repeats, so that a new subscriber soon knows the status


def encode_status(status: Status) -> bytes:
    return CDR + strings(status.value)


class StatusEncoder:
    """Encodes the status at each change, and repeats it at 10 Hz of the estimates' stamps."""

    def __init__(self) -> None:
        self.status = Status.LOST  # of the newest estimate
        self._sent_ns: int | None = None

    def __call__(self, estimates: Estimates) -> Iterator[tuple[int, bytes]]:
        """Yields the stamp in ns and the bytes of each message that these estimates call for."""
        codes = estimates.rows[:, STATUS].tolist()
        for stamp_ns, code in zip(estimates.stamp_ns.tolist(), codes, strict=True):
            status = STATUSES[int(code)]
            is_due = self._sent_ns is None or not 0 <= stamp_ns - self._sent_ns < _PERIOD_NS
            if is_due or status is not self.status:
                self.status, self._sent_ns = status, stamp_ns
                yield stamp_ns, encode_status(status)

    def repeat(self) -> None:
        """Give the next estimate a message, whatever its status and stamp."""
        self._sent_ns = None
