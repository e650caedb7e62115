"""Write what the node would publish, with the joints, the links' transforms and the URDF."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from operator import itemgetter

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.estimator.estimate import Estimates
from inekf_ros.messages.clocks import SECOND
from inekf_ros.messages.encoding import CDR, ContactsEncoder, OdometryEncoder, strings, time_bytes
from inekf_ros.messages.layout import MessageLayout
from inekf_ros.messages.relay import JointsRelay
from inekf_ros.messages.schema import Schema
from inekf_ros.messages.sensors import SampleHandler, SampleReader
from inekf_ros.messages.status import STATUS_TYPE, StatusEncoder
from inekf_ros.messages.trail import Trail
from inekf_ros.messages.transforms import EstimateTransforms, sensed_odom_in_map
from inekf_ros.offline.viewing.links import LinkTransforms
from inekf_ros.offline.viewing.markers import MARKERS_TYPE, FootMarkers
from inekf_ros.offline.viewing.mcap_file import Channel, Write

_TF_TYPE = "tf2_msgs/msg/TFMessage"
_ODOM, _TF = ("/odom", "nav_msgs/msg/Odometry"), ("/tf", _TF_TYPE)
_STATUS, _CONTACTS = ("/inekf/status", STATUS_TYPE), ("/inekf/contacts", JointsRelay.type_name)
_MARKERS, _PATH = ("/inekf/markers", MARKERS_TYPE), ("/inekf/path", "nav_msgs/msg/Path")
_JOINTS, _TF_STATIC = ("/joint_states", JointsRelay.type_name), ("/tf_static", _TF_TYPE)
_DESCRIPTION = "/robot_description", "std_msgs/msg/String"

_PATH_PERIOD_NS = SECOND  # a path repeats up to 150 kB
_LINKS_PERIOD_NS = SECOND // 100  # above a display's frame rate
_RESTART_PAUSE_NS = SECOND // 1000  # in log time, where the stamps go back
_Stamped = tuple[int, Channel, bytes]


class BagPublisher:
    """Log times equal the stamps, but keep increasing where those go back, as viewers need."""

    PERIOD_NS = SECOND // 20  # of `add`, and so of the markers: several in each stance

    def __init__(
        self, write: Write, config: Config, estimator: BufferedEstimator, urdf: str | None
    ) -> None:
        self._write, self._config, self._estimator, self._urdf = write, config, estimator, urdf
        frames, robot, model = config.frames, config.robot, estimator.model
        odom = frames.prefix + frames.odom
        self._encode_odometry = OdometryEncoder(odom, frames.prefix + robot.base_frame)
        self._encode_contacts, self._encode_status = ContactsEncoder(robot.feet), StatusEncoder()
        self._transforms = EstimateTransforms(config, model)
        self._links = model and LinkTransforms(config, model, self._transforms.root)
        self._markers, self._trail = FootMarkers(robot.feet, odom), Trail(odom)
        self._joints: _Joints | None = None
        self._readings: dict[str, float] = {}
        self._last_ns: int | None = None  # the last estimate's stamp
        self._log_shift_ns = self._path_period = self._links_period = 0

    def readers(self, topic: str, schema: Schema) -> list[SampleReader]:
        """Those that the intake has to give the messages of ``topic`` to."""
        if topic != self._config.joints.topic or not self._estimator.needs_joints:
            return []
        with suppress(InekfError):  # for a wrong type, the intake's own error names the topic
            self._joints = _Joints(self._config, self._estimator, schema)
        return [self._joints] if self._joints else []

    def add(self, estimates: Estimates) -> None:
        """``estimates`` must be the estimator's newest."""
        if not len(estimates):
            return
        steps_back = np.flatnonzero(np.diff(estimates.stamp_ns) < 0) + 1
        for first, end in pairwise([0, *steps_back.tolist(), len(estimates)]):
            messages = list(self._of_estimates(estimates, first, end))
            if end == len(estimates):
                messages += [*self._of_newest(estimates), *self._of_joints()]
            self._log(messages, *estimates.stamp_ns[[first, end - 1]].tolist())

    def _log(self, messages: list[_Stamped], first_ns: int, last_ns: int) -> None:
        """Write them in order. Joints that are late or early go to the nearest end of the span."""
        if self._last_ns is None:
            self._last_ns, self._log_shift_ns = first_ns, max(-first_ns, 0)
            messages = [*self._latched(first_ns), *messages]
        elif first_ns < self._last_ns:
            self._log_shift_ns += self._last_ns - first_ns + _RESTART_PAUSE_NS
            self._last_ns = first_ns
        earliest_ns, self._last_ns = self._last_ns, last_ns
        timed = [
            (min(max(t, earliest_ns), last_ns), channel, data) for t, channel, data in messages
        ]
        for stamp_ns, channel, data in sorted(timed, key=itemgetter(0)):
            self._write(channel, stamp_ns + self._log_shift_ns, data)

    def _latched(self, stamp_ns: int) -> Iterator[_Stamped]:
        if self._urdf:
            yield stamp_ns, _DESCRIPTION, CDR + strings(self._urdf)
        if self._links and self._links.fixed:
            yield stamp_ns, _TF_STATIC, self._links.encode_fixed(time_bytes(stamp_ns))

    def _of_estimates(self, estimates: Estimates, first: int, end: int) -> Iterator[_Stamped]:
        for index, stamp_ns in enumerate(estimates.stamp_ns[first:end].tolist(), first):
            time, row = time_bytes(stamp_ns), estimates.rows[index].tobytes()
            odom_in_map = sensed_odom_in_map(estimates.odom_in_map, index)
            yield stamp_ns, _ODOM, self._encode_odometry(time, row)
            yield stamp_ns, _TF, self._transforms(time, row, odom_in_map)
            if self._config.robot.feet:
                yield stamp_ns, _CONTACTS, self._encode_contacts(time, row)
        for stamp_ns, status in self._encode_status(Estimates(estimates.rows[first:end])):
            yield stamp_ns, _STATUS, status

    def _of_newest(self, estimates: Estimates) -> Iterator[_Stamped]:
        self._trail.add(estimates[-1])
        stamp_ns = estimates[-1].stamp_ns
        if self._config.robot.feet:
            yield stamp_ns, _MARKERS, self._markers(stamp_ns, self._estimator.footholds())
        if self._path_period != (period := stamp_ns // _PATH_PERIOD_NS):
            self._path_period = period
            yield stamp_ns, _PATH, self._trail.encoded()

    def _of_joints(self) -> Iterator[_Stamped]:
        offset_ns = round(self._config.joints.time_offset * SECOND)
        for stamp_ns, readings, message in self._joints.take() if self._joints else ():
            yield stamp_ns, _JOINTS, message
            self._readings |= {name: q for name, q in readings if math.isfinite(q)}
            if self._links and self._links_period != (period := stamp_ns // _LINKS_PERIOD_NS):
                self._links_period, time = period, time_bytes(stamp_ns + offset_ns)
                yield stamp_ns, _TF, self._links.encode_moving(time, self._readings)


class _Joints(JointsRelay):
    """Converts every message, since a JointState's joints may come in several with one stamp."""

    def __init__(self, config: Config, estimator: BufferedEstimator, schema: Schema) -> None:
        super().__init__(config, estimator, schema)
        self._taken: list[tuple[int, list[tuple[str, float]], bytes]] = []

    def bind(self, layout: MessageLayout) -> SampleHandler:
        return self._converter(layout)

    def add_joints(self, stamp_ns: int, names: Sequence[str], *arrays: Sequence[float]) -> None:
        super().add_joints(stamp_ns, names, *arrays)
        if self.messages:
            readings = [(name, arrays[0][k]) for k, name in self.selected.items()]
            self._taken.append((stamp_ns, readings, self.messages.pop()))

    def take(self) -> list[tuple[int, list[tuple[str, float]], bytes]]:
        taken, self._taken = self._taken, []
        return taken
