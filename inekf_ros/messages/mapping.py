"""Serialized scans and the odometry in; scans in odom and a map out. For node and replay alike."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from inekf_ros.config.schema import Config, MountedConfig
from inekf_ros.errors import InekfError
from inekf_ros.estimator.estimate import Estimates
from inekf_ros.messages.clouds import Cloud
from inekf_ros.messages.intake import Reader
from inekf_ros.messages.mounting import Mounting
from inekf_ros.messages.scans import TIME_FIELDS, Scan, scan_reader
from inekf_ros.messages.schema import Schema
from inekf_ros.messages.stage import Stage
from inekf_ros.perception.motion import Motion
from inekf_ros.perception.voxels import VoxelMap

_MOST_WAITING, _MOST_WAITING_POINTS = 100, 3_000_000  # scans, and the points in them
_PATIENCE = 3.0  # s that a scan waits for its poses and its frame, by the stamps of later ones
_EVIDENCE = 30  # scans
_MANY_POINTS = 100  # more than one firing gives


class Mapping(Stage):
    """A scan waits until the odometry covers it. Then ``publish`` gets its stamp and its fields."""

    unreadable_code, silent_code = "lidar-unreadable", "lidar-silent"

    def __init__(
        self,
        config: Config,
        mounting: Mounting,
        publish: Callable[[int, Cloud], None] | None = None,
    ) -> None:
        self._lidar, self._topic = config.lidar, str(config.lidar.topic)
        super().__init__(self._topic)
        self._mounting, self._publish = mounting, publish
        self._waiting: deque[Scan] = deque()
        self._motion, self.map = Motion(), self._new_map()
        self._segment: int | None = None
        self._earlier_map = self._new_map()
        self._used = self._rejected = 0
        self._missed_at: set[float] = set()  # odom's time at each miss since the last hit
        self._lead = 0.0  # s, of the newest scan over the odometry
        self._early = 0  # scans in a row that came before they were half over
        self._assumes_base = False

    def add_estimates(self, estimates: Estimates) -> None:
        poses = np.hstack([estimates.position, estimates.quat_xyzw])
        for segment in np.unique(estimates.segment):
            rows = estimates.segment == segment
            self.add_odometry(segment, estimates.stamp_ns[rows], poses[rows])

    def add_odometry(self, segment: int, stamps_ns: np.ndarray, poses: np.ndarray) -> None:
        """One or more poses of the base. ``segment`` changes whenever odom starts anew."""
        if segment != self._segment:
            self._segment, self._motion = segment, Motion()
            if len(self.map):
                self._earlier_map, self.map = self.largest_map, self._new_map()
                self._report(
                    "lidar-new-map",
                    "odom started anew, and so did the map, since nothing ties the old odom to "
                    "the new. The node saves the newest map, and replay the largest.",
                )
        self._motion.add(stamps_ns / 1e9, poses)
        self._release()

    def finish(self) -> None:
        super().finish()
        while self._waiting:
            self._place(self._waiting.popleft())
        if self._missed_at and not self._used:
            self._report_clock()
        if self.messages[self._topic] and not (self._used or self.findings):
            self._report(
                "lidar-empty", "no scan has a finite point off the origin. Check the lidar."
            )

    @property
    def largest_map(self) -> VoxelMap:
        return max(self.map, self._earlier_map, key=len)

    def health(self) -> dict[str, float]:
        return super().health() | {
            "lidar_used": self._used,
            "lidar_rejected": self._rejected,
            "lidar_map_points": len(self.map),
            "lidar_voxel_size": self.map.voxel_size,
        }

    def _reader(self, topic: str, schema: Schema) -> Reader:
        read = scan_reader(schema)

        def take(data: bytes, arrival_ns: int) -> None:
            scan = read(data).shifted(self._lidar.time_offset)
            if not scan.is_timed or (len(scan.times) > _MANY_POINTS and not np.ptp(scan.times)):
                self._report(
                    "lidar-no-time",
                    f"its points have no usable time field ({', '.join(TIME_FIELDS)}), so each "
                    "scan is moved as a whole by the pose at its stamp, and motion smears it. "
                    "Have the driver publish each point's time.",
                )
            if len(scan.points):
                self._watch_arrival(scan, arrival_ns)
                self._lead = scan.stamp_ns / 1e9 - self._motion.newest
                self._waiting.append(scan)
                self._release()

        return take

    def _release(self) -> None:
        waiting = self._waiting
        while waiting and (self._is_ready(waiting[0]) or self._is_overdue()):
            self._place(waiting.popleft())

    def _is_ready(self, scan: Scan) -> bool:
        is_covered = scan.times.max() <= self._motion.newest
        return is_covered and (self._assumes_base or self._mounted(scan) is not None)

    def _is_overdue(self) -> bool:
        waiting = self._waiting
        return (
            abs(waiting[-1].stamp_ns - waiting[0].stamp_ns) > _PATIENCE * 1e9
            or len(waiting) > _MOST_WAITING
            or sum(len(scan.points) for scan in waiting) > _MOST_WAITING_POINTS
        )

    def _place(self, scan: Scan) -> None:
        is_known, T_base_lidar = self._motion.knows(scan.times), self._pose_in_base(scan)
        self._watch_clock(bool(is_known.any()))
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

    def _mounted(self, scan: Scan) -> MountedConfig | None:
        """On a link of the model. Where the config says nothing, the scan's own frame counts."""
        lidar = self._lidar
        if lidar.frame or any(lidar.xyz) or any(lidar.rpy):
            return self._mounting.place(lidar)
        return self._mounting.place(replace(lidar, frame=scan.frame or None))

    def _pose_in_base(self, scan: Scan) -> np.ndarray | None:
        if (mounted := self._mounted(scan)) is None:
            self._assumes_base = not self._lidar.frame
            outcome = "taken to be in the base's frame" if self._assumes_base else "dropped"
            cause = self._mounting.why_unknown(self._lidar.frame or scan.frame)
            self._report("lidar-frame", f"its scans are {outcome}. Set lidar.frame: {cause}")
            return np.eye(4) if self._assumes_base else None
        try:
            T_base_lidar, joints = self._mounting.pose_in_base(mounted)
        except InekfError as error:
            self._report("lidar-frame", f"its scans are dropped. {error}")
            return None
        if joints:
            self._report(
                "lidar-frame",
                f"the joint '{joints[0]}' moves the lidar against the base, and is taken to be at "
                "zero. Set robot.base_frame to a link that the lidar is fixed to.",
            )
        return T_base_lidar

    def _watch_arrival(self, scan: Scan, arrival_ns: int) -> None:
        """Not mended unasked: a converted bag's arrivals are made up, and often are its stamps."""
        age, length = (arrival_ns - scan.stamp_ns) / 1e9, scan.times.max() - scan.stamp_ns / 1e9
        self._early = self._early + 1 if 1e-6 < age < length / 2 else 0
        if self._early == _EVIDENCE:
            self._report(
                "lidar-clock",
                "its scans arrive before their last points' times. They seem to be stamped at "
                f"their end, but timed from their start. Set lidar.time_offset to {-length:.3f}.",
            )

    def _watch_clock(self, is_covered: bool) -> None:
        """A miss counts only while odom runs: the lidar is not to blame for a gap in that."""
        if is_covered:
            self._missed_at.clear()
        elif np.isfinite(self._motion.newest):
            self._missed_at.add(self._motion.newest)
            if len(self._missed_at) > _EVIDENCE:
                self._report_clock()

    def _report_clock(self) -> None:
        self._missed_at.clear()
        self._report(
            "lidar-clock",
            f"its stamps are {abs(self._lead):.3f} s {'ahead of' if self._lead > 0 else 'behind'} "
            "the odometry's, so its scans are dropped. Put it on the IMU's clock, by PTP or by "
            "its driver's setting for the computer's time. lidar.time_offset mends a fixed offset.",
        )

    def _report(self, code: str, message: str) -> None:
        self.report(self._topic, code, message)

    def _new_map(self) -> VoxelMap:
        return VoxelMap(self._lidar.voxel_size, self._lidar.map_points)
