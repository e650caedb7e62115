"""Write estimates as a TUM trajectory and as a table of states."""

from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from inekf_ros.estimator.estimate import Estimates
from inekf_ros.offline import text
from inekf_ros.offline.formats import CALIBRATION_COLUMNS, STATE_COLUMNS
from inekf_ros.offline.trajectory import Trajectory


class StateWriter:
    def __init__(self, tum: BinaryIO, csv: BinaryIO, feet: Sequence[str]) -> None:
        self._tum, self._csv = tum, csv
        contacts = (f"contact_{foot}" for foot in feet)
        csv.write(text.csv_header([*STATE_COLUMNS, *contacts, *CALIBRATION_COLUMNS, "status"]))

    def write(self, estimates: Estimates, segment: int) -> None:
        pose = text.pose_columns(
            Trajectory(estimates.stamp_ns, estimates.position, estimates.quat_xyzw)
        )
        variances = (
            estimates.pose_covariance.diagonal(axis1=1, axis2=2),
            estimates.twist_covariance.diagonal(axis1=1, axis2=2)[:, :3],
        )
        states = (
            estimates.velocity,
            estimates.angular_velocity,
            estimates.gyroscope_bias,
            estimates.accelerometer_bias,
            np.sqrt(np.hstack(variances).clip(0)),
        )
        rest = [
            text.decimals(np.hstack(states)),
            text.integers(np.full(len(estimates), segment)),
            text.integers(estimates.contacts),
            text.decimals(np.column_stack([getattr(estimates, c) for c in CALIBRATION_COLUMNS])),
            text.integers(estimates.status_codes),
        ]
        self._tum.write(text.lines(pose, b" "))
        self._csv.write(text.lines(pose + rest, b","))
