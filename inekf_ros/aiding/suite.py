"""The sensors that a config turns on, where they sit, and which of them defines the map."""

from typing import TYPE_CHECKING

import numpy as np

from inekf_ros.aiding.external_pose import ExternalPose
from inekf_ros.aiding.external_velocity import ExternalVelocity
from inekf_ros.aiding.gps import Gps
from inekf_ros.aiding.landmarks import Landmarks, PointSensor
from inekf_ros.aiding.level_frame import LevelFrame
from inekf_ros.aiding.magnetometer import Magnetometer
from inekf_ros.aiding.rolling import Rolling
from inekf_ros.aiding.sensor import Sensor
from inekf_ros.config.schema import Config
from inekf_ros.core.layout import Layout
from inekf_ros.core.state import State
from inekf_ros.errors import InekfError
from inekf_ros.kinematics.urdf import Model, transform

if TYPE_CHECKING:  # and else only where they are configured
    from inekf_ros.aiding.camera.sensor import Camera
    from inekf_ros.aiding.camera.stereo import StereoLandmarks


class Suite:
    """Its sensors add their blocks to ``layout``."""

    def __init__(self, config: Config, model: Model | None, layout: Layout) -> None:
        on, sensors = config.aiding, list[Sensor]()
        self.frames: list[LevelFrame] = []
        maps: list[LevelFrame | ExternalPose] = []  # the first has the last word
        if "gps" in on or "magnetometer" in on:
            earth = LevelFrame(layout.add("earth_anchor"), layout.add("earth_heading"))
            self.frames.append(earth)
        if "gps" in on:
            sensors.append(gps := Gps(config.gps, earth))
            maps.append(earth)
        self.mappers: list[PointSensor] = []
        self.camera: Camera | None = None
        self.stereo: StereoLandmarks | None = None
        if "landmarks" in on:
            sensors.append(landmarks := Landmarks(config.landmarks, layout))
            self._add_mapper(landmarks, maps)
        if "camera" in on and (config.camera.landmarks or config.camera.map):
            from inekf_ros.aiding.camera import stereo

            self.stereo = stereo.StereoLandmarks(config.camera, layout)
            self._add_mapper(self.stereo, maps)
        if "external_pose" in on:
            pose = ExternalPose(config.external_pose, layout, not maps)
            sensors.append(pose)
            maps.append(pose)
            self.frames.append(pose.level)
        if "magnetometer" in on:
            sensors.append(Magnetometer(config.magnetometer, earth))
        if "external_velocity" in on:
            sensors.append(ExternalVelocity(config.external_velocity))
        if "camera" in on:
            from inekf_ros.aiding.camera import sensor

            self.camera = sensor.Camera(config.camera, layout)
            sensors.append(self.camera)
        self._map = maps[0] if maps else None
        self.sensors = {sensor.name: sensor for sensor in sensors}
        self.mounts = {name: _mount(config, model, name) for name in on}
        self.rolling: Rolling | None = None
        if {s.name for s in sensors if s.sees_motion} == {"gps"} and not config.robot.feet:
            self.rolling, self.mounts["rolling"] = Rolling(gps), (False, np.eye(4))

    def map_in_odom(self, state: State) -> tuple[np.ndarray, np.ndarray] | None:
        """Its rotation and origin, once the sensor that defines it has spoken."""
        if self._map:
            return self._map.in_odom(state) if self._map.is_pinned else None
        return next((frame.in_odom(state) for frame in self.frames if frame.has_heading), None)

    def _add_mapper(self, sensor: PointSensor, maps: list[LevelFrame | ExternalPose]) -> None:
        self.mappers.append(sensor)
        if sensor.frame:
            self.frames.append(sensor.frame)
            maps.append(sensor.frame)


def _mount(config: Config, model: Model | None, name: str) -> tuple[bool, np.ndarray]:
    """Whether the sensor rides on the IMU, else on the base, and its pose in that frame."""
    group, imu, base = config.aiding[name], config.imu, config.robot.base_frame
    model, link = model or Model([base], []), group.frame or base
    model.require_link(link, f"{name}.frame")
    root, T_link_root = model.fixed_root(link)
    T_root_sensor = np.linalg.inv(T_link_root) @ transform(group.xyz, group.rpy)
    imu_root, T_imu_link_root = model.fixed_root(imu.frame or base)
    if root == imu_root:
        return True, np.linalg.inv(transform(imu.xyz, imu.rpy)) @ T_imu_link_root @ T_root_sensor
    base_root, T_base_root = model.fixed_root(base)
    if root == base_root:
        return False, T_base_root @ T_root_sensor
    raise InekfError(
        f"{name}.frame: a joint moves '{link}' against both the base and the IMU. "
        "Choose a link that is fixed to one of them."
    )
