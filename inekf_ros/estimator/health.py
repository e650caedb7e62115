"""Rates, drops and findings: what the gathered evidence means, in words."""

from collections.abc import Sequence

from inekf_ros.config import Config
from inekf_ros.errors import Finding
from inekf_ros.estimator.memory import Memory
from inekf_ros.estimator.tape import Columns


class Health:
    def __init__(
        self, config: Config, memory: Memory, joint_names: Sequence[str], joint_columns: Columns
    ) -> None:
        self._config, self._memory = config, memory
        self._joint_names, self._joint_columns = joint_names, joint_columns
        self._found: dict[str, Finding] = {}
        self._mismatches = 0
        self.finished = False

    def count_mismatch(self, code: str, names: int, values: int) -> None:
        self._mismatches += 1
        message = f"A message has {values} values for {names} names, and such ones are dropped."
        self._found.setdefault(code, Finding(code, f"{message} Publish one value for each name."))

    def findings(self) -> list[Finding]:
        return list(self._found.values())

    def figures(self) -> dict[str, float]:
        m = self._memory
        clock, imu, joints, contacts = m.clock, m.imu, m.joints.tally, m.contacts.tally
        per_second = 1.0 / clock.elapsed if clock.elapsed else 0.0
        counts = {
            "imu_samples": clock.received,
            "imu_dropped": clock.received - clock.accepted,
            "imu_repeated": clock.repeated,
            "imu_out_of_order": clock.out_of_order,
            "imu_bad_values": imu.gyroscope.bad + imu.accelerometer.bad,
            "imu_saturated": imu.gyroscope.clipped + imu.accelerometer.clipped,
            "imu_gaps": m.symptoms.gaps,
            "joint_samples": joints.received,
            "joints_dropped": joints.late + joints.misdated + self._mismatches,
            "joints_held": joints.held,
            "joint_spikes": joints.spikes,
            "contact_samples": contacts.received,
            "contacts_dropped": contacts.misdated,
            "restarts": m.progress.segment,
        }
        return {
            "imu_rate_hz": float(max(clock.accepted - 1, 0) * per_second),
            "joint_rate_hz": float(joints.received * per_second),
            "contact_rate_hz": float(contacts.received * per_second),
            "imu_longest_gap_s": float(m.symptoms.longest_gap),
            **{name: int(count) for name, count in counts.items()},
        }
