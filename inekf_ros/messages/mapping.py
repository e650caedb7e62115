"""Deskew lidar scans with the odometry, and accumulate them in a voxel map in odom."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from inekf_ros.config.schema import Config, MountedConfig
from inekf_ros.errors import InekfError
from inekf_ros.estimator.estimate import Estimates
from inekf_ros.messages.clouds import Cloud
from inekf_ros.messages.extrinsics import ExtrinsicsResolver
from inekf_ros.messages.intake import Reader
from inekf_ros.messages.scan_clock import ScanClock
from inekf_ros.messages.scans import TIME_FIELDS, Scan, scan_reader
from inekf_ros.messages.schema import Schema
from inekf_ros.messages.stage import Stage
from inekf_ros.perception.deskewing import PoseHistory
from inekf_ros.perception.voxels import VoxelMap

# A scan waits for its poses and its frame until one of these is exceeded.
_MAX_WAIT = 3.0  # s, by the stamps of later scans
_MAX_WAITING = 100  # scans
_MAX_WAITING_POINTS = 3_000_000

_CONFIRMATION_SCANS = 30  # in a row with a clock fault, before it is reported
_MAX_POINTS_PER_FIRING = 100  # more points with one time mean that the time field is not filled in


class Mapping(Stage):
    """Holds each scan until the odometry covers it, then gives ``publish`` its stamp and fields.

    Scans and odometry must be added in order of arrival. ``sent_ns`` gives the time at which a scan
    was sent, on its publisher's clock, from its arrival.
    """

    unreadable_code, silent_code = "lidar-unreadable", "lidar-silent"

    def __init__(
        self,
        config: Config,
        extrinsics: ExtrinsicsResolver,
        publish: Callable[[int, Cloud], None] | None = None,
        sent_ns: Callable[[int], int] | None = None,
    ) -> None:
        self._lidar, self._topic = config.lidar, str(config.lidar.topic)
        super().__init__(self._topic)
        self._extrinsics, self._publish = extrinsics, publish
        self._clock, self._sent_ns = ScanClock(), sent_ns
        self._odometry_at_last_scan = -np.inf
        self._waiting: deque[Scan] = deque()
        self._motion, self.map = PoseHistory(), self._new_map()
        self._segment: int | None = None
        self._earlier_map = self._new_map()
        self._used = self._rejected = 0
        self._missed_at: set[float] = set()  # the odometry's time at each uncovered scan in a row
        self._lead = 0.0  # s by which the newest scan is ahead of the odometry
        self._early = 0  # scans in a row that arrived before half their duration had passed
        self._assumes_base = False

    def add_estimates(self, estimates: Estimates) -> None:
        poses = np.hstack([estimates.position, estimates.quat_xyzw])
        for segment in np.unique(estimates.segment):
            rows = estimates.segment == segment
            self.add_odometry(segment, estimates.stamp_ns[rows], poses[rows])

    def add_odometry(self, segment: int, stamps_ns: np.ndarray, poses: np.ndarray) -> None:
        """Add one or more poses of the base. ``segment`` changes whenever odom restarts."""
        if segment != self._segment:
            self._segment, self._motion = segment, PoseHistory()
            if len(self.map):
                self._earlier_map, self.map = self.largest_map, self._new_map()
                self._report(
                    "lidar-new-map",
                    "odom restarted, and so did the map, because the old and the new odom frames "
                    "are unrelated. The node saves the newest map, and replay saves the largest.",
                )
        self._motion.add(stamps_ns / 1e9, poses)
        self._release()

    def finish(self) -> None:
        super().finish()
        while self._waiting:
            self._deskew(self._waiting.popleft())
        if self._missed_at and not self._used:
            self._report_clock()
        if self.messages[self._topic] and not (self._used or self.findings):
            self._report(
                "lidar-empty", "every point of every scan is NaN or at the origin. Check the lidar."
            )

    @property
    def largest_map(self) -> VoxelMap:
        return max(self.map, self._earlier_map, key=len)

    def health(self) -> dict[str, float]:
        return super().health() | {
            "lidar_used": self._used,
            "lidar_rejected": self._rejected,
            "lidar_time_offset_s": self._lidar.time_offset + self._clock.offset,
            "lidar_map_points": len(self.map),
            "lidar_voxel_size": self.map.voxel_size,
        }

    def _reader(self, topic: str, schema: Schema) -> Reader:
        read = scan_reader(schema)

        def take(data: bytes, arrival_ns: int) -> None:
            scan = read(data).shifted(self._lidar.time_offset)
            if not scan.is_timed or (
                len(scan.times) > _MAX_POINTS_PER_FIRING and not np.ptp(scan.times)
            ):
                self._report(
                    "lidar-no-time",
                    f"its points have no usable time field ({', '.join(TIME_FIELDS)}), so the "
                    "scans cannot be deskewed, and motion distorts them. Have the driver publish "
                    "each point's time.",
                )
            if len(scan.points):
                self._check_arrival(scan, arrival_ns)
                self._measure_lag(scan, arrival_ns)
                self._lead = scan.stamp_ns / 1e9 - self._motion.newest
                self._waiting.append(scan)
                self._release()

        return take

    def _release(self) -> None:
        waiting = self._waiting
        while waiting and (self._is_ready(waiting[0]) or self._is_overdue()):
            self._deskew(waiting.popleft())

    def _is_ready(self, scan: Scan) -> bool:
        end = scan.times.max() + self._clock.offset
        is_covered = end <= self._motion.newest and not self._clock.is_unconfirmed
        return is_covered and (self._assumes_base or self._lidar_extrinsics(scan) is not None)

    def _is_overdue(self) -> bool:
        waiting = self._waiting
        return (
            abs(waiting[-1].stamp_ns - waiting[0].stamp_ns) > _MAX_WAIT * 1e9
            or len(waiting) > _MAX_WAITING
            or sum(len(scan.points) for scan in waiting) > _MAX_WAITING_POINTS
        )

    def _deskew(self, scan: Scan) -> None:
        scan = scan.shifted(self._clock.offset)
        is_known, T_base_lidar = self._motion.covers(scan.times), self._pose_in_base(scan)
        self._check_clock(bool(is_known.any()))
        if T_base_lidar is None or not is_known.any():
            self._rejected += 1
            return
        self._used += 1
        rows = slice(None) if is_known.all() else is_known
        points_base = scan.points[rows] @ T_base_lidar[:3, :3].T + T_base_lidar[:3, 3]
        points = self._motion.to_odom(scan.times[rows], points_base).astype(np.float32)
        others = {name: values[rows] for name, values in scan.others.items()}
        if self._publish:
            self._publish(scan.stamp_ns, dict(zip("xyz", points.T, strict=True)) | others)
        intensities = others.get("intensity", others.get("reflectivity", np.zeros(len(points))))
        self.map.add(points, np.nan_to_num(intensities.reshape(len(points), -1)[:, 0]))

    def _lidar_extrinsics(self, scan: Scan) -> MountedConfig | None:
        """The lidar's extrinsics on a URDF link.

        If the config has none, the scan's frame is used.
        """
        lidar = self._lidar
        if lidar.frame or any(lidar.xyz) or any(lidar.rpy):
            return self._extrinsics.place(lidar)
        return self._extrinsics.place(replace(lidar, frame=scan.frame or None))

    def _pose_in_base(self, scan: Scan) -> np.ndarray | None:
        if (on_link := self._lidar_extrinsics(scan)) is None:
            self._assumes_base = not self._lidar.frame
            outcome = "assumed to be in the base's frame" if self._assumes_base else "dropped"
            cause = self._extrinsics.why_unknown(self._lidar.frame or scan.frame)
            self._report("lidar-frame", f"its scans are {outcome}. Set lidar.frame: {cause}")
            return np.eye(4) if self._assumes_base else None
        try:
            T_base_lidar, joints = self._extrinsics.pose_in_base(on_link)
        except InekfError as error:
            self._report("lidar-frame", f"its scans are dropped. {error}")
            return None
        if joints:
            self._report(
                "lidar-frame",
                f"the joint '{joints[0]}' moves the lidar relative to the base, and is assumed to "
                "be at "
                "zero. Set robot.base_frame to a link that the lidar is fixed to.",
            )
        return T_base_lidar

    def _measure_lag(self, scan: Scan, arrival_ns: int) -> None:
        """Only while odom advances, since otherwise its newest stamp is not the present."""
        now, before, clock = self._motion.newest, self._odometry_at_last_scan, self._clock
        if now == before:
            return
        self._odometry_at_last_scan, end, given = now, scan.times.max(), self._lidar.time_offset
        sent = self._sent_ns
        clock.add(now - end, sent(arrival_ns) / 1e9 - (end - given) if sent else None)
        if clock.offset:
            self._report(
                "lidar-clock",
                f"its stamps are {abs(clock.offset):.3f} s "
                f"{'behind' if clock.offset > 0 else 'ahead of'} the odometry's, so they are "
                "shifted to match their arrival. For an exact time, put it on the IMU's clock by "
                f"PTP, or set lidar.time_offset, which is about {given + clock.offset:.3f}.",
            )
        elif latency := clock.lasting_latency:
            self._report(
                "lidar-clock",
                f"its scans arrive {latency:.3f} s after their last points' times, and are used as "
                "they are, which is correct only if that is latency. If its clock is behind, set "
                f"lidar.time_offset to about {given + latency:.3f}.",
            )

    def _check_arrival(self, scan: Scan, arrival_ns: int) -> None:
        """Report scans stamped at their end. A converted bag's arrival times may be wrong."""
        age, length = (arrival_ns - scan.stamp_ns) / 1e9, scan.times.max() - scan.stamp_ns / 1e9
        self._early = self._early + 1 if 1e-6 < age < length / 2 else 0
        if self._early == _CONFIRMATION_SCANS:
            self._report(
                "lidar-clock",
                "its scans arrive before their last points' times. They seem to be stamped at "
                "their end, while their point times count from their start. Set "
                f"lidar.time_offset to {-length:.3f}.",
            )

    def _check_clock(self, is_covered: bool) -> None:
        """Count uncovered scans only while odom advances, so that a gap in odom is not reported."""
        if is_covered:
            self._missed_at.clear()
        elif np.isfinite(self._motion.newest):
            self._missed_at.add(self._motion.newest)
            if len(self._missed_at) > _CONFIRMATION_SCANS:
                self._report_clock()

    def _report_clock(self) -> None:
        self._missed_at.clear()
        self._report(
            "lidar-clock",
            f"its stamps are {abs(self._lead):.3f} s {'ahead of' if self._lead > 0 else 'behind'} "
            "the odometry's, and no constant offset was found, so its scans are dropped. Put it on "
            "the IMU's clock, by PTP or by setting its driver to use the computer's time.",
        )

    def _report(self, code: str, message: str) -> None:
        self.report(self._topic, code, message)

    def _new_map(self) -> VoxelMap:
        return VoxelMap(self._lidar.voxel_size, self._lidar.map_points)
