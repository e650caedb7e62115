"""Conventions that message definitions lack: which field holds what, for each vendor's types."""

from dataclasses import dataclass, replace

from inekf_ros.messages.schema import Schema


@dataclass(frozen=True)
class TypeConventions:
    """Field paths and conventions of one message type. The defaults suit the standard messages."""

    tick: str | None = None  # a wrapping uint32 counter of milliseconds, in place of a header
    gyroscope: str = "angular_velocity"
    accelerometer: str = "linear_acceleration"
    quat_wxyz: str | None = None  # the vendor's own attitude, which is only passed on
    positions: str = "position"
    velocities: str = "velocity"
    efforts: str = "effort"
    joint_names: tuple[str, ...] = ()  # the names of the first motors, if the message has no names
    arm_joint_names: tuple[str, ...] = ()  # those of the next motors, which are only passed on
    contacts: str = "data"
    foot_names: tuple[str, ...] = ()
    contact_made: int | None = None  # if `contacts` is an enumeration, its value for "in contact"
    silent_when_lifted: bool = False


def _low_state(joint_names: tuple[str, ...], foot_names: tuple[str, ...] = ()) -> TypeConventions:
    return TypeConventions(
        tick="tick",
        gyroscope="imu_state.gyroscope",
        accelerometer="imu_state.accelerometer",
        quat_wxyz="imu_state.quaternion",
        positions="motor_state.q",
        velocities="motor_state.dq",
        efforts="motor_state.tau_est",
        joint_names=joint_names,
        contacts="foot_force",
        foot_names=foot_names,
    )


_GO_LEGS = ("FR", "FL", "RR", "RL")
_G1_LEG = ("hip_pitch", "hip_roll", "hip_yaw", "knee", "ankle_pitch", "ankle_roll")
_G1_ARM = (
    *("shoulder_pitch", "shoulder_roll", "shoulder_yaw", "elbow"),
    *("wrist_roll", "wrist_pitch", "wrist_yaw"),
)
UNITREE_GO = _low_state(
    tuple(f"{leg}_{part}_joint" for leg in _GO_LEGS for part in ("hip", "thigh", "calf")),
    tuple(f"{leg}_foot" for leg in _GO_LEGS),
)
UNITREE_HG = replace(
    _low_state(
        tuple(f"{side}_{part}_joint" for side in ("left", "right") for part in _G1_LEG)
        + tuple(f"waist_{axis}_joint" for axis in ("yaw", "roll", "pitch"))
    ),
    arm_joint_names=tuple(f"{side}_{part}_joint" for side in ("left", "right") for part in _G1_ARM),
)
_GZ_CONTACTS = TypeConventions(contacts="contacts", silent_when_lifted=True)
_CONVENTIONS = {
    "unitree_go/msg/LowState": UNITREE_GO,
    "unitree_hg/msg/LowState": UNITREE_HG,
    "sensor_msgs/msg/JointState": TypeConventions(contacts="effort"),
    "geometry_msgs/msg/Wrench": TypeConventions(contacts="force.z"),
    "geometry_msgs/msg/WrenchStamped": TypeConventions(contacts="wrench.force.z"),
    "champ_msgs/msg/Contacts": TypeConventions(contacts="contacts"),
    "champ_msgs/msg/ContactsStamped": TypeConventions(contacts="contacts"),
    "spot_msgs/msg/FootStateArray": TypeConventions(contacts="states.contact", contact_made=1),
    "gazebo_msgs/msg/ContactsState": TypeConventions(contacts="states"),
    "ros_gz_interfaces/msg/Contacts": _GZ_CONTACTS,
    "ros_ign_interfaces/msg/Contacts": _GZ_CONTACTS,
}


def conventions_of(schema: Schema) -> TypeConventions:
    return _CONVENTIONS.get(schema.name, TypeConventions())


def time_path(schema: Schema) -> str:
    """The path of the tick or the stamp, or "" if the type has neither."""
    stamps = (path for path in ("header.stamp", "stamp") if _is_time(schema, path))
    return conventions_of(schema).tick or next(stamps, "")


def _is_time(schema: Schema, path: str) -> bool:
    if not schema.has(path):
        return False
    steps = schema.resolve(path)
    parts = [(part.type[-5:], part.length) for part in schema.types.get(steps[-1].field.type, ())]
    return parts == [("int32", None)] * 2 and not any(step.is_array for step in steps)
