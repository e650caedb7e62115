"""Rates, drops and findings: what the gathered evidence means, in words."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from inekf_ros.config.schema import Config
from inekf_ros.errors import Finding, suggest
from inekf_ros.estimator.memory import Memory
from inekf_ros.estimator.queue import NEVER
from inekf_ros.estimator.streams import LONGEST_WAIT_NS
from inekf_ros.estimator.tape import Columns

if TYPE_CHECKING:
    from inekf_ros.estimator.aiding import Aiding

_PATIENCE = 2.0  # s of data before something that has not come counts as missing
_STEPPING = 4.0  # s of steps in which a foot's sensor should have shown both states
_NOTABLE_GAP = 0.25  # s
_MISTAKES = ("degrees", "acceleration-in-g", "no-gravity", "imu-upside-down", "missing-joint")


class Health:
    def __init__(
        self, config: Config, memory: Memory, joint_names: Sequence[str], joint_columns: Columns
    ) -> None:
        self._config, self._memory = config, memory
        self._joint_names, self._joint_columns = joint_names, joint_columns
        self._found: dict[str, Finding] = {}
        self._noticed: dict[str, float] = {}
        self._mismatches = {"joint-count": 0, "contact-count": 0}
        self.finished = False
        self.aiding: Aiding | None = None
        self.names_silence = True  # False where a shell knows the topics, and does it better

    def count_mismatch(self, code: str, names: int, values: int) -> None:
        self._mismatches[code] += 1
        if self._mismatches[code] == 1:
            self._add(
                code,
                f"A message has {values} values for {names} names. Such messages are dropped. "
                "Have the driver publish one value for each name.",
            )

    def findings(self) -> list[Finding]:
        for code, message in self._mistakes():
            self._add(code, message)
        # These also follow from a mistake in the set-up, which is given time to show.
        elapsed = self._memory.clock.elapsed
        if not any(code in self._found for code in _MISTAKES):
            for code, message in self._faults():
                if elapsed - self._noticed.setdefault(code, elapsed) > 1.0 or self.finished:
                    self._add(code, message)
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
            "joints_dropped": joints.late + joints.misdated + self._mismatches["joint-count"],
            "joints_held": joints.held,
            "joint_spikes": joints.spikes,
            "contact_samples": contacts.received,
            "contacts_dropped": contacts.misdated + self._mismatches["contact-count"],
            "contacts_rejected": sum(foot.rejections for foot in m.legs.feet),
            "restarts": m.progress.segment,
        }
        return {
            "imu_rate_hz": float(max(clock.accepted - 1, 0) * per_second),
            "joint_rate_hz": float(joints.received * per_second),
            "contact_rate_hz": float(contacts.received * per_second),
            "imu_longest_gap_s": float(m.symptoms.longest_gap),
            **{name: int(count) for name, count in counts.items()},
            **(self.aiding.figures() if self.aiding else {}),
        }

    def _add(self, code: str, message: str) -> None:
        self._found.setdefault(code, Finding(code, message))

    def _mistakes(self) -> Iterator[tuple[str, str]]:
        signs = self._memory.symptoms
        if signs.acceleration_in_g:
            yield (
                "acceleration-in-g",
                "The accelerometer reads about 1, so it is in g. Have the driver publish m/s² "
                "(REP 145). Until then the estimate is wrong.",
            )
        if signs.no_gravity:
            yield (
                "no-gravity",
                "The accelerometer reads about 0, so gravity has been taken out. Use the driver's "
                "raw topic, which reads 9.8 m/s² upward at rest (REP 145).",
            )
        culprits = ["The joint positions"] * bool(signs.joints_in_degrees)
        culprits += ["The gyroscope's rates"] * bool(signs.rates_in_degrees)
        if culprits:
            yield (
                "degrees",
                f"{culprits[0]} are too large for radians, so they are in degrees. Have the "
                "driver publish radians (REP 103). Until then the estimate is wrong.",
            )
        if signs.upside_down and "degrees" not in self._found:
            yield (
                "imu-upside-down",
                "By the IMU, the feet are above the body: it is upside down against the config, or "
                "reports forward-right-down. Add 3.14159 to the roll in imu.rpy, or take it away.",
            )
        if signs.time_jumps:
            yield (
                "time-jump",
                "The IMU's stamps went back, as when a bag loops or a simulator restarts. "
                "The estimate starts anew in a new odom; anything built in the old one should too.",
            )
        yield from self._missing_joints()

    def _faults(self) -> Iterator[tuple[str, str]]:
        m = self._memory
        imu, joints, contacts = m.imu, m.joints.tally, m.contacts.tally
        if imu.gyroscope.bad or imu.accelerometer.bad:
            yield (
                "imu-values",
                "The IMU sent values that are not numbers or not possible. They are bridged and "
                "counted. If there are many, check its cable and its driver.",
            )
        if imu.gyroscope.clipped + imu.accelerometer.clipped > 5:
            yield (
                "imu-saturated",
                "The IMU reaches the end of its range, and is trusted less there. "
                "Set a wider range in its driver.",
            )
        if m.symptoms.longest_gap > _NOTABLE_GAP:
            yield (
                "imu-gap",
                f"The IMU fell silent for {m.symptoms.longest_gap:.2f} s. The covariance has grown "
                "to match. Check its link, and the load on the computer.",
            )
        if joints.spikes:
            yield (
                "joint-spike",
                "A joint jumped further than a joint can move. Such readings are left out and "
                "counted. If there are many, check the encoders' wiring.",
            )
        if joints.late > max(50, 0.2 * joints.received):
            yield (
                "late-joints",
                f"Joint readings come more than {LONGEST_WAIT_NS // 10**6} ms after the IMU's, "
                "and are dropped. Shorten their way, or correct their stamps.",
            )
        if any(tally.misdated > max(50, 0.5 * tally.received) for tally in (joints, contacts)):
            yield (
                "clock-offset",
                "Joints or contacts are stamped seconds away from the IMU, and are dropped. "
                "Stamp all samples on one clock.",
            )
        if m.symptoms.divergences:
            yield (
                "diverged",
                "The estimate left all reason and has started anew. Check the other findings, "
                "and the noise values in the config.",
            )
        if m.symptoms.legs_disagree and not self._why_no_contact():
            yield (
                "legs-disagree",
                "By the IMU, even the calmest foot slides all the time. Unless the robot is on "
                "ice, check imu.rpy, the order and signs of joints and contacts, and the stamps: "
                "`inekf init` does that from a bag.",
            )
        if cause := self._why_no_contact():
            yield "no-contact", cause
        if self.aiding:
            yield from self.aiding.faults(self.finished)

    def _missing_joints(self) -> Iterator[tuple[str, str]]:
        m = self._memory
        tally, arrivals = m.joints.tally, zip(self._joint_names, m.joints.arrived_ns, strict=True)
        overdue_ns = max(int(m.joints.arrived_ns.max(initial=NEVER)) - _PATIENCE * 1e9, NEVER)
        missing = [name for name, arrived_ns in arrivals if arrived_ns <= overdue_ns]
        running = (m.clock.now_ns - m.progress.began_ns) * 1e-9
        heard = tally.received > tally.misdated
        unheard = self.names_silence and not (tally.received or self._mismatches["joint-count"])
        if missing and (heard or unheard) and running > (0.5 if self.finished else _PATIENCE):
            strangers = self._joint_columns.strangers
            yield (
                "missing-joint",
                f"No position comes for {', '.join(missing)}, so the feet beyond are not used. "
                "Publish every joint between the IMU and the feet, named as in the URDF."
                + (f" {suggest(missing[0], strangers)}" if strangers else ""),
            )

    def _why_no_contact(self) -> str | None:
        m, contacts = self._memory, self._config.contacts
        feet = dict(zip(self._config.robot.feet, m.legs.feet, strict=True))
        if m.clock.elapsed < (0.5 if self.finished else _PATIENCE) or not feet:
            return None
        heard = {name: foot for name, foot in feet.items() if foot.lowest_signal <= foot.top_signal}
        if not heard:
            if contacts.source == "effort" and m.joints.tally.received:
                return "The joints carry no effort. Publish it, or set contacts.source: kinematic."
            if m.contacts.tally.received > m.contacts.tally.misdated:
                return "The contact signal is not a number. Check its driver and contacts.field."
            return None
        if m.legs.model.thresholds_given:
            dead = not any(foot.ever_pressed for foot in heard.values())
        else:
            dead = all(foot.lowest_signal == foot.top_signal for foot in heard.values())
        stuck = [name for name, foot in heard.items() if dead or foot.stuck > _STEPPING]
        if not stuck:
            return None
        low = min(heard[name].lowest_signal for name in stuck)
        high = max(heard[name].top_signal for name in stuck)
        if contacts.source != "flag" and contacts.make is not None:
            fault = f"does not cross make {contacts.make:g} and break {contacts.break_:g}"
            remedy = "leave out contacts.make and contacts.break to have them found"
        else:
            fault, remedy = "does not tell stance from swing", "set contacts.source: kinematic"
        return (
            f"The contact signal of {', '.join(stuck)}, seen between {low:g} and {high:g}, "
            f"{fault}. Unless the robot is off the ground, check contacts.field, or {remedy}. "
            "A flipped joint or legs in another order look the same: `inekf init` finds those."
        )
