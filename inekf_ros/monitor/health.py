"""Turns the statistics of the streams and of the legs into figures and findings."""

from collections.abc import Iterator
from typing import Protocol

from inekf_ros.config.schema import Config
from inekf_ros.errors import Finding, suggest
from inekf_ros.ground.height import GroundModel
from inekf_ros.legs.feet import Legs
from inekf_ros.monitor import causes
from inekf_ros.monitor.modes import Segment
from inekf_ros.monitor.monitor import Monitor
from inekf_ros.monitor.setup_checks import SetupChecks
from inekf_ros.sync.buffer import NameOrder
from inekf_ros.sync.queue import NEVER
from inekf_ros.sync.streams import LONGEST_WAIT_NS
from inekf_ros.sync.synchroniser import Synchroniser

_TIMEOUT = 2.0  # s of data before an input counts as missing: drivers start at different times
_STEPPING = 1.4  # s of swing in which a foot's sensor should have shown both states
_NOTABLE_GAP = 0.25  # s; a shorter gap of the IMU is bridged with little loss
_MISTAKES = ("degrees", "acceleration-in-g", "no-gravity", "imu-upside-down", "missing-joint")
# A finding that is left out after another, of which it is a symptom.
_EXPLAINED_BY = {"gyroscope-bias": "accelerometer-model", "accelerometer-model": "imu-saturated"}


class HealthSource(Protocol):
    """The aiding sensors, which keep their own counts."""

    def figures(self) -> dict[str, float]: ...

    def faults(self, finished: bool) -> Iterator[tuple[str, str]]: ...


class Health:
    def __init__(
        self,
        config: Config,
        sync: Synchroniser,
        legs: Legs,
        ground: GroundModel,
        checks: SetupChecks,
        monitor: Monitor,
        segment: Segment,
        joint_order: NameOrder,
    ) -> None:
        self._config, self._sync, self._legs, self._ground = config, sync, legs, ground
        self._checks, self._segment, self._joint_order = checks, segment, joint_order
        self._monitor = monitor
        self._found: dict[str, Finding] = {}
        self._noticed: dict[str, float] = {}
        self._mismatches = {"joint-count": 0, "contact-count": 0}
        self.finished = False
        self.aiding: HealthSource | None = None
        self.reports_silence = True  # False where the node or replay does, naming the topic

    def count_mismatch(self, code: str, names: int, values: int) -> None:
        self._mismatches[code] += 1
        if self._mismatches[code] == 1:
            self._add(
                code,
                f"A message has {values} values for {names} names. Such messages are dropped. "
                "Have the driver publish one value for each name.",
            )

    def review(self) -> None:
        """Call it at regular times of the data, so that no finding depends on when it is read."""
        for code, message in self._mistakes():
            self._add(code, message)
        # Faults also follow from a mistake in the set-up, which is given time to show.
        elapsed = self._sync.clock.elapsed
        if not any(code in self._found for code in _MISTAKES):
            for code, message in self._faults():
                if elapsed - self._noticed.setdefault(code, elapsed) > 1.0 or self.finished:
                    self._add(code, message)

    def findings(self) -> list[Finding]:
        return list(self._found.values())

    def figures(self) -> dict[str, float]:
        sync = self._sync
        clock, imu, joints, contacts = (
            sync.clock,
            sync.imu,
            sync.joints.status,
            sync.contacts.status,
        )
        errors = self._legs.errors
        per_second = 1.0 / clock.elapsed if clock.elapsed else 0.0
        counts = {
            "imu_samples": clock.received,
            "imu_dropped": clock.received - clock.accepted,
            "imu_repeated": clock.repeated,
            "imu_out_of_order": clock.out_of_order,
            "imu_bad_values": imu.gyroscope.invalid + imu.accelerometer.invalid,
            "imu_saturated": imu.gyroscope.saturated + imu.accelerometer.saturated,
            "imu_gaps": clock.gaps,
            "joint_samples": joints.received,
            "joints_dropped": joints.late + joints.misdated + self._mismatches["joint-count"],
            "joints_held": joints.held,
            "joint_spikes": joints.spikes,
            "contact_samples": contacts.received,
            "contacts_dropped": contacts.misdated + self._mismatches["contact-count"],
            "contacts_rejected": sum(foot.rejections for foot in self._legs.feet),
            "restarts": self._segment.index,
        }
        return {
            "imu_rate_hz": float(max(clock.accepted - 1, 0) * per_second),
            "joint_rate_hz": float(joints.received * per_second),
            "contact_rate_hz": float(contacts.received * per_second),
            "joints_time_offset_s": self._config.joints.time_offset + float(errors.time_offset),
            "joints_compliance": float(errors.compliance),
            "imu_longest_gap_s": float(sync.clock.longest_gap),
            **{name: int(count) for name, count in counts.items()},
            **(self.aiding.figures() if self.aiding else {}),
        }

    def _add(self, code: str, message: str) -> None:
        self._found.setdefault(code, Finding(code, message))

    def _mistakes(self) -> Iterator[tuple[str, str]]:
        checks = self._checks
        if checks.acceleration_in_g:
            yield (
                "acceleration-in-g",
                "The accelerometer reads about 1, so it is in g. Have the driver publish m/s² "
                "(REP 145). Until then the estimate is wrong.",
            )
        if checks.no_gravity:
            yield (
                "no-gravity",
                "The accelerometer reads about 0, so gravity has been taken out. Use the driver's "
                "raw topic, which reads 9.8 m/s² upward at rest (REP 145).",
            )
        sources = ["The joint positions"] * bool(checks.joints_in_degrees)
        sources += ["The gyroscope's rates"] * bool(checks.rates_in_degrees)
        if sources:
            yield (
                "degrees",
                f"{sources[0]} are too large for radians, so they are in degrees. Have the "
                "driver publish radians (REP 103). Until then the estimate is wrong.",
            )
        if checks.upside_down and "degrees" not in self._found:
            yield (
                "imu-upside-down",
                "By the IMU, the feet are above the body: it is upside down against the config, or "
                "reports forward-right-down. Add 3.14159 to the roll in imu.rpy, or take it away.",
            )
        if checks.time_jumps:
            yield (
                "time-jump",
                "The IMU's stamps went back, as when a bag loops or a simulator restarts. The "
                "estimate restarts in a new odom frame. Reset whatever was built in the old one.",
            )
        if self._sync.clock.corrections:
            yield (
                "clock-step",
                "All stamps stepped back, as when a clock is corrected. Odom carries on, and its "
                "stamps step back too. Have the clock slewed, not stepped, while the robot runs.",
            )
        yield from self._missing_joints()

    def _faults(self) -> Iterator[tuple[str, str]]:
        sync = self._sync
        imu, joints, contacts = sync.imu, sync.joints.status, sync.contacts.status
        if imu.gyroscope.invalid or imu.accelerometer.invalid:
            yield (
                "imu-values",
                "The IMU sent values that are not numbers or not possible. They are bridged and "
                "counted. If there are many, check its cable and its driver.",
            )
        if imu.gyroscope.saturated + imu.accelerometer.saturated > 5:
            yield (
                "imu-saturated",
                "The IMU reaches the end of its range, and is trusted less there. "
                "Set a wider range in its driver.",
            )
        if sync.clock.longest_gap > _NOTABLE_GAP:
            yield (
                "imu-gap",
                f"The IMU sent nothing for {sync.clock.longest_gap:.2f} s. The covariance has "
                "grown to match. Check its link, and the load on the computer.",
            )
        if joints.spikes:
            yield (
                "joint-spike",
                "A joint jumped further than a joint can move. Such readings are left out and "
                "counted. If there are many, check the encoders' wiring.",
            )
        in_gap = joints.received * sync.clock.longest_gap / max(sync.clock.elapsed, 1.0)
        if joints.late - in_gap > max(50, 0.2 * joints.received):
            yield (
                "late-joints",
                f"Joint readings arrive more than {LONGEST_WAIT_NS // 10**6} ms after the IMU's, "
                "and are dropped. Reduce their latency, or fix their timestamps.",
            )
        if any(status.misdated > max(50, 0.5 * status.received) for status in (joints, contacts)):
            yield (
                "clock-offset",
                "Joints or contacts are stamped seconds away from the IMU, and are dropped. "
                "Stamp all samples on one clock.",
            )
        if self._checks.divergences:
            yield (
                "diverged",
                "The filter diverged, and has been restarted. Check the other findings, "
                "and the noise values in the config.",
            )
        if rise := self._ground.status.contradicting_rise:
            yield (
                "not-level",
                f"ground.model is level, but the feet show ground {abs(rise):.2f} m "
                f"{'above' if rise > 0 else 'below'} the start. The height leaves that out. "
                "Set ground.model: auto, unless the robot stays on one level floor.",
            )
        if cause := self._why_no_contact():
            yield "no-contact", cause
        yield from causes.stale_inputs(self._monitor, self.reports_silence)
        if not cause and "no-contact" not in self._found:
            for code, message in causes.contradictions(self._monitor, self.finished):
                if _EXPLAINED_BY.get(code) not in self._noticed:
                    yield code, message
        if self.aiding:
            yield from self.aiding.faults(self.finished)

    def _missing_joints(self) -> Iterator[tuple[str, str]]:
        sync = self._sync
        status, arrivals = (
            sync.joints.status,
            zip(self._joint_order.wanted, sync.joints.arrived_ns, strict=True),
        )
        overdue_ns = max(int(sync.joints.arrived_ns.max(initial=NEVER)) - _TIMEOUT * 1e9, NEVER)
        missing = [name for name, arrived_ns in arrivals if arrived_ns <= overdue_ns]
        running = (sync.clock.now_ns - self._segment.began_ns) * 1e-9
        has_samples = status.received > status.misdated
        is_silent = self.reports_silence and not (
            status.received or self._mismatches["joint-count"]
        )
        if (
            missing
            and (has_samples or is_silent)
            and running > (0.5 if self.finished else _TIMEOUT)
        ):
            unknown = self._joint_order.unknown
            yield (
                "missing-joint",
                f"No position is received for {', '.join(missing)}, so the feet below are not "
                "used. Publish every joint between the IMU and the feet, named as in the URDF."
                + (f" {suggest(missing[0], unknown)}" if unknown else ""),
            )

    def _why_no_contact(self) -> str | None:
        sync, contacts = self._sync, self._config.contacts
        feet = dict(zip(self._config.robot.feet, self._legs.feet, strict=True))
        if sync.clock.elapsed < (0.5 if self.finished else _TIMEOUT) or not feet:
            return None
        signalling = {
            name: foot for name, foot in feet.items() if foot.lowest_signal <= foot.top_signal
        }
        if not signalling:
            if contacts.source == "effort" and sync.joints.status.received:
                return "The joints carry no effort. Publish it, or set contacts.source: kinematic."
            if sync.contacts.status.received > sync.contacts.status.misdated:
                return "The contact signal is not a number. Check its driver and contacts.field."
            return None
        if self._legs.model.thresholds_given:
            dead = not any(foot.ever_pressed for foot in signalling.values())
        else:
            dead = all(foot.lowest_signal == foot.top_signal for foot in signalling.values())
        stuck = [name for name, foot in signalling.items() if dead or foot.stuck > _STEPPING]
        if not stuck:
            return None
        low = min(signalling[name].lowest_signal for name in stuck)
        high = max(signalling[name].top_signal for name in stuck)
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
