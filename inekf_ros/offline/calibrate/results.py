"""What a calibration found, in terms of config keys."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from inekf_ros.errors import Finding
from inekf_ros.offline.alignment.align import TruthAlignment
from inekf_ros.offline.calibrate.fit import HeldOutCheck
from inekf_ros.offline.calibrate.unknowns import Unknowns

Status = Literal["changed", "kept", "not observed", "fixed"]
_DECIMALS = 7  # of a value in the layer; compliances are the smallest


class FittedParameter(NamedTuple):
    """One number of a key, in the key's unit.

    For `imu.rpy`, it is the rotation about an axis of the configured IMU frame. For
    `robot.foot_offset`, it is the move along the sole's normal.
    """

    key: str
    label: str  # its joint or axis, if the key has several numbers
    before: float
    value: float
    sigma: float
    status: Status  # "kept" agrees with the config; "fixed" has an `uncertainty` of 0


@dataclass
class Calibration:
    keys: dict[str, Any]  # the layer, by dotted name, as `load_config` takes it
    parameters: list[FittedParameter]
    check: HeldOutCheck
    walking_time: float  # s
    level: bool
    segments: int  # how many stretches of up to a minute the bags were cut into
    alignments: Sequence[TruthAlignment] = ()
    findings: list[Finding] = field(default_factory=list)

    def of(self, key: str) -> list[FittedParameter]:
        return [parameter for parameter in self.parameters if parameter.key == key]


def key_of(kind: str, unknowns: Unknowns) -> str:
    foot = "robot.foot_radius" if unknowns.rolls else "robot.foot_offset"
    return {
        "time_offset": "joints.time_offset",
        "imu_rotation": "imu.rpy",
        "imu_position": "imu.xyz",
        "joint_zero": "joints.zeros",
        "link_length": "robot.link_length_errors",
        "compliance": "joints.compliance",
        "foot_size": foot,
    }.get(kind, f"imu.{kind}")


def config_values(unknowns: Unknowns, x: np.ndarray) -> dict[str, Any]:
    """The key of each kind, with the corrections ``x`` applied."""
    config, legs, found = unknowns.config, unknowns.legs, unknowns.kinematic_parameters(x)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # at gimbal lock, the angles are still one right answer
        rpy = Rotation.from_matrix(found.imu_rotation).as_euler("xyz")
    values: dict[str, Any] = {
        "time_offset": config.joints.time_offset + x[unknowns["time_offset"]].item(),
        "imu_rotation": rpy if x[unknowns["imu_rotation"]].any() else config.imu.rpy,
        "imu_position": found.imu_position,
        "foot_size": unknowns.radius(x) if unknowns.rolls else found.foot_offset,
    }
    for kind in ("accelerometer_scale", "gyroscope_scale"):
        values[kind] = getattr(config.imu, kind) * (1 + x[unknowns[kind]])
    for kind, names, numbers in (
        ("joint_zero", legs.joint_names, found.joint_zeros),
        ("link_length", legs.link_names, found.link_length_errors),
        ("compliance", legs.joint_names, found.compliance),
    ):
        values[kind] = {name: numbers[names.index(name)] for name in unknowns.kinds[kind].labels}
    return {key_of(kind, unknowns): rounded(values[kind]) for kind in unknowns.kinds}


def fitted_parameters(
    unknowns: Unknowns, x: np.ndarray, sigma: np.ndarray, statuses: Sequence[Status]
) -> Iterator[FittedParameter]:
    configured = config_values(unknowns, 0 * x)
    for kind, members in unknowns.kinds.items():
        key, place = key_of(kind, unknowns), unknowns[kind]
        before = 0.0 if key in ("imu.rpy", "robot.foot_offset") else configured[key]
        before = list(before.values()) if isinstance(before, Mapping) else before
        before = np.broadcast_to(before, len(members.labels))
        unit = before if kind.endswith("_scale") else 1.0
        columns = before, before + unit * x[place], np.abs(unit) * sigma[place]
        for label, *numbers, status in zip(members.labels, *columns, statuses[place], strict=True):
            old, new, spread = map(float, numbers)
            yield FittedParameter(key, label, old, new, spread, status)


def rounded(value: Any) -> Any:
    """A number, or a sequence or mapping of numbers, in plain Python types."""
    if isinstance(value, Mapping):
        return {name: rounded(number) for name, number in value.items()}
    return tuple(map(rounded, value)) if np.ndim(value) else round(float(value), _DECIMALS) + 0.0


def significant(number: float) -> float:
    """To two digits, which is all that a noise level or a standard deviation has."""
    return float(f"{number:.2g}")
