"""Convert a vendor's message, such as a LowState, to the standard ones that other nodes need.

The values are passed on as the robot sent them. The stamps are those that the estimator gets.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

from inekf_ros.config.schema import Config
from inekf_ros.messages.encoding import ImuEncoder, JointStateEncoder, time_bytes
from inekf_ros.messages.layout import MessageLayout
from inekf_ros.messages.nested import imu_part
from inekf_ros.messages.schema import Schema
from inekf_ros.messages.sensors import JointsReader, SampleHandler, ignore

if TYPE_CHECKING:
    from inekf_ros.estimator.buffered import BufferedEstimator


class Relay:
    """A `SampleReader` that collects serialised messages of the type `type_name`, for `topic`."""

    topic: str
    type_name: str
    paths: list[str]

    def __init__(self) -> None:
        self.is_wanted = False
        self.messages: list[bytes] = []
        self._stamp_ns = 0

    def bind(self, layout: MessageLayout) -> SampleHandler:
        convert = self._converter(layout)

        def feed(stamp_ns: int, data: bytes) -> None:
            if self.is_wanted and stamp_ns != self._stamp_ns:  # a Unitree sends some ticks twice
                self._stamp_ns = stamp_ns
                convert(stamp_ns, data)

        return feed

    def _converter(self, layout: MessageLayout) -> SampleHandler:
        raise NotImplementedError


class ImuRelay(Relay):
    topic, type_name = "imu", "sensor_msgs/msg/Imu"

    def __init__(self, config: Config, schema: Schema) -> None:
        super().__init__()
        part = imu_part(schema, config.imu.field)
        conventions, link = part.conventions, config.imu.frame or config.robot.base_frame
        fields = conventions.gyroscope, conventions.accelerometer, conventions.quat_wxyz
        self.paths = [part.path(field) for field in fields if field]
        self._encode = ImuEncoder(config.frames.prefix + link)

    def _converter(self, layout: MessageLayout) -> SampleHandler:
        if not layout.count(self.paths[0]):
            return ignore
        gyroscope, accelerometer = map(layout.numbers, self.paths[:2])
        quat_wxyz = layout.numbers("".join(self.paths[2:]))

        def convert(stamp_ns: int, data: bytes) -> None:
            wxyz, time = quat_wxyz(data), time_bytes(stamp_ns)
            quat_xyzw = (*wxyz[1:], wxyz[0]) if any(wxyz) else None
            self.messages.append(
                self._encode(time, quat_xyzw, gyroscope(data), accelerometer(data))
            )

        return convert


class JointsRelay(Relay):
    """It takes the estimator's place for a `JointsReader`, so both name the joints alike."""

    topic, type_name = "joint_states", "sensor_msgs/msg/JointState"
    needs_velocities = needs_efforts = True

    def __init__(self, config: Config, estimator: "BufferedEstimator", schema: Schema) -> None:
        super().__init__()
        self.model, self.joint_names = estimator.model, estimator.joint_names
        self._reader = JointsReader(config, cast(Any, self), schema, lambda *_: None)
        self.paths = self._reader.paths
        self._names: Sequence[str] | None = None

    def add_joints(self, stamp_ns: int, names: Sequence[str], *arrays: Sequence[float]) -> None:
        if len(arrays[0]) != len(names):
            return
        if names != self._names:
            self._select(names)
        picked = [[a[k] for k in self.selected] if len(a) == len(names) else [] for a in arrays]
        self.messages.append(self._encode(time_bytes(stamp_ns), *picked))

    def _converter(self, layout: MessageLayout) -> SampleHandler:
        return self._reader.bind(layout)

    def _select(self, names: Sequence[str]) -> None:
        """Keep the joints that move in the URDF, since a LowState has spare motors."""
        self._names, conventions = names, self._reader.part.conventions
        if tuple(filter(None, names)) == conventions.joint_names:
            names = (conventions.joint_names + conventions.arm_joint_names)[: len(names)]
        joints = self.model.joints.values() if self.model else ()
        moving = {joint.name for joint in joints if joint.type != "fixed"}
        self.selected = {k: name for k, name in enumerate(names) if name in moving}
        self._encode = JointStateEncoder(list(self.selected.values()))


def relays_of(
    config: Config, estimator: "BufferedEstimator", topic: str, schema: Schema
) -> list[Relay]:
    """Those for one input topic. A topic of the standard type needs none."""
    relays: list[Relay] = []
    if topic == config.imu.topic and schema.name != ImuRelay.type_name:
        relays.append(ImuRelay(config, schema))
    has_joints = topic == config.joints.topic and estimator.needs_joints
    if has_joints and schema.name != JointsRelay.type_name:
        relays.append(JointsRelay(config, estimator, schema))
    return relays
