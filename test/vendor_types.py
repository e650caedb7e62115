"""Vendors' message types, reduced to the relevant fields, and an estimator that records calls."""

from types import SimpleNamespace

import numpy as np
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from inekf_ros.config.loading import load_config
from inekf_ros.messages.intake import Intake
from inekf_ros.messages.schema import Schema, defined_fields

_IMU_STATE = "float32[4] quaternion\nfloat32[3] gyroscope\nfloat32[3] accelerometer\nint8 heat"
_MOTOR = "uint8 mode\nfloat32 q\nfloat32 dq\nfloat32 ddq\nfloat32 tau_est\nint8 temperature"
DEFINITIONS = {
    "unitree_go/msg/IMUState": _IMU_STATE,
    "unitree_go/msg/MotorState": _MOTOR,
    "unitree_go/msg/LowState": "uint8[2] head\nIMUState imu_state\nMotorState[20] motor_state\n"
    "int16[4] foot_force\nint16[4] foot_force_est\nuint32 tick",
    "unitree_hg/msg/IMUState": _IMU_STATE,
    "unitree_hg/msg/MotorState": _MOTOR,
    "unitree_hg/msg/LowState": "uint8 mode_pr\nuint32 tick\nIMUState imu_state\n"
    "MotorState[35] motor_state",
    "champ_msgs/msg/ContactsStamped": "std_msgs/Header header\nbool[] contacts",
    "spot_msgs/msg/FootState": "geometry_msgs/Point foot_position_rt_body\nuint8 contact",
    "spot_msgs/msg/FootStateArray": "FootState[] states",
    "gazebo_msgs/msg/ContactState": "string collision1_name\ngeometry_msgs/Wrench total_wrench",
    "gazebo_msgs/msg/ContactsState": "std_msgs/Header header\nContactState[] states",
    "ros_gz_interfaces/msg/Contact": "geometry_msgs/Vector3[] positions\nfloat64[] depths",
    "ros_gz_interfaces/msg/Contacts": "std_msgs/Header header\nContact[] contacts",
    "other_msgs/msg/Foot": "string name\nfloat32 load",
    "other_msgs/msg/Feet": "Foot[] feet",
    "other_msgs/msg/Body": "sensor_msgs/Imu imu\nfloat32[4] loads",
    "other_msgs/msg/State": "std_msgs/Header header\nsensor_msgs/JointState command\n"
    "Body body\nsensor_msgs/JointState measured",
    "other_msgs/msg/Sensors": "sensor_msgs/Imu[] imus\nsensor_msgs/JointState joints",
}
STORE = get_typestore(Stores.ROS2_JAZZY)
for _name, _text in DEFINITIONS.items():
    STORE.register(get_types_from_msg(_text, _name))


def described_schema(name, definitions, ros1=False):
    """From a rosbags typestore's ``fielddefs``."""
    return Schema.from_fields(name, lambda nested: defined_fields(definitions[nested]), ros1)


def schema(type_name):
    return described_schema(type_name, STORE.fielddefs)


def build(type_name, **values):
    """A message of zeros but for ``values``, in which a dict stands for a nested message."""
    fields = STORE.fielddefs[type_name][1]
    return STORE.types[type_name](*(_value(*kind, values.get(name)) for name, kind in fields))


def _value(kind, detail, given):
    if kind == Nodetype.NAME:
        return build(detail, **(given or {}))
    if kind == Nodetype.BASE:
        return given or ("" if detail[0] == "string" else 0)
    element, length = detail
    items = list([] if given is None else given)
    items += [None] * (length - len(items) if kind == Nodetype.ARRAY else 0)
    items = [_value(*element, item) for item in items]
    is_number = element[0] == Nodetype.BASE and element[1][0] != "string"
    return np.array(items, element[1][0]) if is_number else items


def cdr(type_name, **values):
    return bytes(STORE.serialize_cdr(build(type_name, **values), type_name))


def header(stamp_ns, frame=""):
    return {"stamp": {"sec": stamp_ns // 10**9, "nanosec": stamp_ns % 10**9}, "frame_id": frame}


def xyz(values):
    return dict(zip("xyzw", values, strict=False))


class Listener:
    """An `Intake`, and every call that it made to the estimator."""

    needs_joints = needs_contacts = needs_velocities = needs_efforts = True
    joint_names = ("hip", "knee")
    model = SimpleNamespace(joints=("hip", "knee", "shoulder", "elbow"))

    def __init__(self, types, keys=(), clock=int):
        self.imu, self.joints, self.contacts, self.order, self.resets = [], [], [], "", 0
        self.types = {"imu": "sensor_msgs/msg/Imu"} | types
        config = load_config({"robot.feet": ["left", "right"]}, dict(keys))
        self.intake = Intake(config, self, clock)
        self.read = {t: self.intake.reader(t, schema(name)) for t, name in self.types.items()}

    def send(self, topic, arrival, **values):
        self.read[topic](cdr(self.types[topic], **values), arrival)

    def send_imu(self, stamp, arrival=None):
        self.send("imu", stamp if arrival is None else arrival, header=header(stamp))

    @property
    def codes(self):
        return [finding.code for finding in self.intake.findings]

    def queue_imu(self, *sample):
        self.imu.append(sample)
        self.order += "i"

    def add_joints(self, *sample):
        self.joints.append(sample)
        self.order += "j"

    def add_contacts(self, stamp_ns, values, feet):
        self.contacts.append((stamp_ns, dict(zip(feet, values, strict=True))))
        self.order += "c"

    def reset(self):
        self.resets += 1
