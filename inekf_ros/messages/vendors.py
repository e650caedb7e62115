"""What a message's definition does not say: which field holds what, and each vendor's habits."""

from dataclasses import dataclass

from inekf_ros.messages.schema import Schema


@dataclass(frozen=True)
class Facts:
    """Paths into a message type. The defaults are those of the standard messages."""

    tick: str | None = None  # a wrapping uint32 of milliseconds, in place of a header
    gyroscope: str = "angular_velocity"
    accelerometer: str = "linear_acceleration"
    positions: str = "position"
    velocities: str = "velocity"
    efforts: str = "effort"
    joint_names: tuple[str, ...] = ()  # of the first motors, where the message names none
    contacts: str = "data"
    foot_names: tuple[str, ...] = ()
    contact_made: int | None = None  # where `contacts` is an enumeration, its value for "down"
    silent_when_lifted: bool = False


def _low_state(joint_names: tuple[str, ...], foot_names: tuple[str, ...] = ()) -> Facts:
    return Facts(
        tick="tick",
        gyroscope="imu_state.gyroscope",
        accelerometer="imu_state.accelerometer",
        positions="motor_state.q",
        velocities="motor_state.dq",
        efforts="motor_state.tau_est",
        joint_names=joint_names,
        contacts="foot_force",
        foot_names=foot_names,
    )


_GO_LEGS = ("FR", "FL", "RR", "RL")
_G1_LEG = ("hip_pitch", "hip_roll", "hip_yaw", "knee", "ankle_pitch", "ankle_roll")
_GZ_CONTACTS = Facts(contacts="contacts", silent_when_lifted=True)
_FACTS = {
    "unitree_go/msg/LowState": _low_state(
        tuple(f"{leg}_{part}_joint" for leg in _GO_LEGS for part in ("hip", "thigh", "calf")),
        tuple(f"{leg}_foot" for leg in _GO_LEGS),
    ),
    "unitree_hg/msg/LowState": _low_state(
        tuple(f"{side}_{part}_joint" for side in ("left", "right") for part in _G1_LEG)
        + tuple(f"waist_{axis}_joint" for axis in ("yaw", "roll", "pitch"))
    ),
    "sensor_msgs/msg/JointState": Facts(contacts="effort"),
    "geometry_msgs/msg/Wrench": Facts(contacts="force.z"),
    "geometry_msgs/msg/WrenchStamped": Facts(contacts="wrench.force.z"),
    "champ_msgs/msg/Contacts": Facts(contacts="contacts"),
    "champ_msgs/msg/ContactsStamped": Facts(contacts="contacts"),
    "spot_msgs/msg/FootStateArray": Facts(contacts="states.contact", contact_made=1),
    "gazebo_msgs/msg/ContactsState": Facts(contacts="states"),
    "ros_gz_interfaces/msg/Contacts": _GZ_CONTACTS,
    "ros_ign_interfaces/msg/Contacts": _GZ_CONTACTS,
}


def facts_of(schema: Schema) -> Facts:
    return _FACTS.get(schema.name, Facts())


def time_path(schema: Schema) -> str:
    """Of the tick or the stamp; empty where the type has neither."""
    stamps = (path for path in ("header.stamp", "stamp") if _is_time(schema, path))
    return facts_of(schema).tick or next(stamps, "")


def _is_time(schema: Schema, path: str) -> bool:
    if not schema.has(path):
        return False
    steps = schema.resolve(path)
    parts = [(part.type[-5:], part.length) for part in schema.types.get(steps[-1].field.type, ())]
    return parts == [("int32", None)] * 2 and not any(step.is_array for step in steps)
