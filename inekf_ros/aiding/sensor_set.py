"""The aiding sensors that a config turns on, and which of them defines the map frame."""

from typing import TYPE_CHECKING, Any

import numpy as np

from inekf_ros.aiding.external_pose import ExternalPose
from inekf_ros.aiding.external_velocity import ExternalVelocity
from inekf_ros.aiding.extrinsics import AT_BASE, extrinsics_of
from inekf_ros.aiding.gps import Gps
from inekf_ros.aiding.gravity_aligned_frame import GravityAlignedFrame
from inekf_ros.aiding.landmarks import Landmarks, LandmarkSensor
from inekf_ros.aiding.magnetometer import Magnetometer
from inekf_ros.aiding.non_holonomic import AutomaticNonHolonomicConstraint, NonHolonomicConstraint
from inekf_ros.aiding.sensor import AidingSensor, PredictedMotion
from inekf_ros.aiding.stopwatch import Stopwatch
from inekf_ros.config.schema import Config
from inekf_ros.core.layout import Layout
from inekf_ros.core.state import State
from inekf_ros.kinematics.urdf import Model

if TYPE_CHECKING:  # at run time, these are imported only if a camera is configured
    from inekf_ros.aiding.camera.sensor import Camera
    from inekf_ros.aiding.camera.stereo_landmarks import StereoLandmarks

_CONFIRMATION_NS = 1_500_000_000  # for which an inlier counts; longer than a 1 Hz sensor's period


class SensorSet:
    """Constructing it adds the sensors' blocks to ``layout``."""

    not_rewound = ("extrinsics",)  # constant

    def __init__(self, config: Config, model: Model | None, layout: Layout) -> None:
        enabled, sensors, gps = config.aiding, list[AidingSensor](), None
        self.frames: list[GravityAlignedFrame] = []
        self.landmark_sensors: list[LandmarkSensor] = []
        self.camera: Camera | None = None
        self.stereo: StereoLandmarks | None = None
        self._map: GravityAlignedFrame | ExternalPose | None = None  # the first that is added
        if "gps" in enabled or "magnetometer" in enabled:
            earth = GravityAlignedFrame(layout.add("earth_anchor"), layout.add("earth_heading"))
            self.frames.append(earth)
        if "gps" in enabled:
            sensors.append(gps := Gps(config.gps, earth))
            self._map = earth
        if "landmarks" in enabled:
            sensors.append(landmarks := Landmarks(config.landmarks, layout))
            self._add_landmark_sensor(landmarks)
        if "camera" in enabled and (config.camera.landmarks or config.camera.map):
            from inekf_ros.aiding.camera import stereo_landmarks

            self.stereo = stereo_landmarks.StereoLandmarks(config.camera, layout)
            self._add_landmark_sensor(self.stereo)
        if "external_pose" in enabled:
            sensors.append(pose := ExternalPose(config.external_pose, layout, self._map is None))
            self.frames.append(pose.position_only_frame)
            self._map = self._map or pose
        if "magnetometer" in enabled:
            sensors.append(Magnetometer(config.magnetometer, earth, gps))
        if "external_velocity" in enabled:
            sensors.append(ExternalVelocity(config.external_velocity))
        if "camera" in enabled:
            from inekf_ros.aiding.camera import sensor

            self.camera = sensor.Camera(config.camera, layout)
            sensors.append(self.camera)
        self.by_name = {sensor.name: sensor for sensor in sensors}
        self._since_inlier = {it.name: Stopwatch() for it in sensors if it.observes_motion}
        self.constraint = self._non_holonomic_constraint(config, gps)
        self.extrinsics = {name: extrinsics_of(name, config, model) for name in enabled}
        self.extrinsics[NonHolonomicConstraint.name] = AT_BASE

    def restart(self) -> None:
        for part in (*self.frames, *self.by_name.values(), self.stereo, self.constraint):
            if part:
                part.restart()

    def update(self, sensor: AidingSensor, predicted: PredictedMotion, reading: Any) -> None:
        """Update with one sensor, which is told whether another has confirmed the estimate."""
        stamp_ns, used = predicted.stamp_ns, sensor.gate.used
        others = (since for name, since in self._since_inlier.items() if name != sensor.name)
        has_other = any(0 <= since.elapsed_ns(stamp_ns) < _CONFIRMATION_NS for since in others)
        sensor.is_degraded = False
        sensor.update(predicted._replace(has_other_aiding=has_other), reading)
        if sensor.observes_motion and sensor.gate.used > used:
            self._since_inlier[sensor.name].start(stamp_ns)

    def map_in_odom(self, state: State) -> tuple[np.ndarray, np.ndarray] | None:
        """The map's rotation and origin, from the first measurement of the sensor defining it."""
        if self._map:
            return self._map.in_odom(state) if self._map.is_anchored else None
        return next((frame.in_odom(state) for frame in self.frames if frame.has_heading), None)

    @property
    def map_frame(self) -> GravityAlignedFrame | None:
        """The frame in whose two blocks the map is, also when they hold a full external pose."""
        if isinstance(self._map, ExternalPose):
            return self._map.position_only_frame
        return self._map or next(iter(self.frames), None)

    def _add_landmark_sensor(self, sensor: LandmarkSensor) -> None:
        self.landmark_sensors.append(sensor)
        if sensor.frame:
            self.frames.append(sensor.frame)
            self._map = self._map or sensor.frame

    def _non_holonomic_constraint(
        self, config: Config, gps: Gps | None
    ) -> NonHolonomicConstraint | None:
        setting = config.advanced.non_holonomic_constraint
        if setting is not None:  # its corrections go to map -> odom, if there is such a transform
            return NonHolonomicConstraint(is_absolute=self._map is not None) if setting else None
        observers = [sensor for sensor in self.by_name.values() if sensor.observes_motion]
        if gps and observers == [gps] and not config.robot.feet:
            return AutomaticNonHolonomicConstraint(gps)
        return None
