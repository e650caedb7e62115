"""Find a topic's message definition: in the bag, in a sourced workspace, or built in."""

import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from inekf_ros.errors import InekfError
from inekf_ros.messages.schema import Field, Schema, defined_fields
from inekf_ros.offline.bag.base import Topic
from inekf_ros.offline.bag.parsing import Types, parse_types

_MAX_DEFINITION_LENGTH = 200_000  # characters
_TIME = "int32 sec; uint32 nanosec"
_UNITREE_IMU = (
    "float32[4] quaternion; float32[3] gyroscope; float32[3] accelerometer; float32[3] rpy"
)
_UNITREE_MOTOR = "uint8 mode; float32 q; float32 dq; float32 ddq; float32 tau_est"
# Bags from Humble and older have no definitions, and these vendors' software runs on those
# releases.
_BUILT_IN = {
    "builtin_interfaces/msg/Time": _TIME,
    "builtin_interfaces/msg/Duration": _TIME,
    "champ_msgs/msg/Contacts": "bool[] contacts",
    "champ_msgs/msg/ContactsStamped": "std_msgs/Header header; bool[] contacts",
    "spot_msgs/msg/FootState": "geometry_msgs/Point foot_position_rt_body; uint8 contact",
    "spot_msgs/msg/FootStateArray": "FootState[] states",
    "unitree_go/msg/IMUState": f"{_UNITREE_IMU}; int8 temperature",
    "unitree_go/msg/MotorState": f"""{_UNITREE_MOTOR}; float32 q_raw; float32 dq_raw
        float32 ddq_raw; int8 temperature; uint32 lost; uint32[2] reserve""",
    "unitree_go/msg/BmsState": """uint8 version_high; uint8 version_low; uint8 status; uint8 soc
        int32 current; uint16 cycle; int8[2] bq_ntc; int8[2] mcu_ntc; uint16[15] cell_vol""",
    "unitree_go/msg/LowState": """uint8[2] head; uint8 level_flag; uint8 frame_reserve
        uint32[2] sn; uint32[2] version; uint16 bandwidth; IMUState imu_state
        MotorState[20] motor_state; BmsState bms_state; int16[4] foot_force
        int16[4] foot_force_est; uint32 tick; uint8[40] wireless_remote; uint8 bit_flag
        float32 adc_reel; int8 temperature_ntc1; int8 temperature_ntc2; float32 power_v
        float32 power_a; uint16[4] fan_frequency; uint32 reserve; uint32 crc""",
    "unitree_hg/msg/IMUState": f"{_UNITREE_IMU}; int16 temperature",
    "unitree_hg/msg/MotorState": f"""{_UNITREE_MOTOR}; int16[2] temperature; float32 vol
        uint32[2] sensor; uint32 motorstate; uint32[4] reserve""",
    "unitree_hg/msg/LowState": """uint32[2] version; uint8 mode_pr; uint8 mode_machine
        uint32 tick; IMUState imu_state; MotorState[35] motor_state; uint8[40] wireless_remote
        uint32[4] reserve; uint32 crc""",
}
for _livox in ("livox_ros_driver", "livox_ros_driver2"):
    _BUILT_IN[f"{_livox}/msg/CustomPoint"] = """uint32 offset_time; float32 x; float32 y; float32 z
        uint8 reflectivity; uint8 tag; uint8 line"""
    _BUILT_IN[f"{_livox}/msg/CustomMsg"] = """std_msgs/Header header; uint64 timebase
        uint32 point_num; uint8 lidar_id; uint8[3] rsvd; CustomPoint[] points"""


def schema_of(topic: Topic) -> Schema:
    if topic.encoding not in ("cdr", "ros1"):
        raise InekfError(
            f"Topic {topic.name} is encoded as {topic.encoding!r}. Only ROS messages can be read."
        )
    recorded = _parse(topic.definition, topic.type_name) if topic.definition else {}
    return Schema.from_fields(
        topic.type_name,
        lambda name: recorded[name] if name in recorded else _look_up(name),
        ros1=topic.encoding == "ros1",
    )


def _look_up(name: str) -> tuple[Field, ...]:
    """A type that the bag lacks: from a sourced workspace, `_BUILT_IN`, or ROS's own."""
    for text in _texts(name):
        if name in (types := _parse(text, name)):
            return types[name]
    if name in _standard_types():
        return defined_fields(_standard_types()[name])
    raise InekfError(
        f"The bag holds no definition of the type {name!r}. Source the workspace that has "
        "its package, or record with `ros2 bag record -s mcap`, which stores definitions."
    )


def _texts(name: str) -> Iterator[str]:
    if re.fullmatch(r"\w{1,100}/msg/\w{1,100}", name):
        for prefix in filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)):
            for suffix in (".msg", ".idl"):
                if os.path.isfile(path := Path(prefix, "share", name + suffix)):
                    yield path.read_text("utf-8", "replace")
    if name in _BUILT_IN:
        yield re.sub(r"[;\n] *", "\n", _BUILT_IN[name])


@cache
def _standard_types() -> dict[str, Any]:
    from rosbags.typesys import Stores, get_typestore

    return get_typestore(Stores.ROS2_HUMBLE).fielddefs


@cache
def _parse(text: str, name: str) -> Types:
    try:
        if len(text) > _MAX_DEFINITION_LENGTH:
            raise ValueError
        return parse_types(text, name)
    except ValueError:
        raise InekfError(
            f"The definition of the type {name!r} is damaged, or over {_MAX_DEFINITION_LENGTH} "
            "characters long. Copy the bag again from its source."
        ) from None
