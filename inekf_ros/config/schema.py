"""Every config key: its type, default, range and meaning."""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, Literal

from inekf_ros.config.values import ByJoint, PerAxis, Triple
from inekf_ros.config.values import key as _key

_AIDING = ("gps", "magnetometer", "external_pose", "external_velocity", "landmarks", "camera")


@dataclass(frozen=True)
class RobotConfig:
    urdf: Path | None = _key(None, "URDF or xacro file, relative to the config, or `package://`")
    fallback_urdf: Path | None = _key(
        None, "Model to use where there is neither `urdf` nor a `robot_description`"
    )
    extra_links: Path | None = _key(
        None, "URDF whose links are added to the model where it lacks them and has their parent"
    )
    base_frame: str = _key("base_link", "Link whose motion is published")
    feet: tuple[str, ...] = _key((), "Foot links; any number")
    foot_offset: Triple = _key(
        (0.0, 0.0, 0.0), "Contact point, or sphere centre, in the foot link (m)", -10, 10
    )
    foot_radius: float = _key(0.0, "Radius of a round foot or a wheel (m)", 0, 1)
    foot_shape: Literal["point", "sphere", "flat", "line", "wheel"] | None = _key(
        None, "Unset: `point`; with a radius `sphere`, or `wheel` on a continuous joint"
    )
    foot_axis: Triple | None = _key(
        None,
        "In the foot link: a flat sole's normal (unset: z), a line's direction (unset: x), "
        "or a wheel's axle (unset: its joint's axis)",
    )
    link_length_errors: ByJoint = _key(
        ByJoint(), "Added to the distance of a joint's origin from its parent link's (m)", -1, 1
    )


@dataclass(frozen=True)
class FramesConfig:
    odom: str = _key("odom", "Name of the smooth, drifting world frame")
    map: str = _key("map", "Name of the world frame of absolute sensors and `initialpose`")
    prefix: str = _key("", "Put before the names of all frames but the map, for several robots")
    footprint: str | None = _key(
        None, "Name of a level frame on the ground under the robot (REP 120); unset: none"
    )


@dataclass(frozen=True)
class ImuConfig:
    topic: str = _key("imu", "`sensor_msgs/Imu`, a type that contains one, or a Unitree `LowState`")
    frame: str | None = _key(None, "Link that carries the sensor; unset: the base")
    xyz: Triple = _key((0.0, 0.0, 0.0), "Sensor position in that link (m)", -10, 10)
    rpy: Triple = _key((0.0, 0.0, 0.0), "Sensor roll, pitch and yaw in that link (rad)", -7, 7)
    gyroscope_noise_density: float = _key(
        1e-4, "rad/s/√Hz; vibration is measured and added", 1e-9, 1
    )
    accelerometer_noise_density: float = _key(5e-4, "m/s²/√Hz; likewise", 1e-9, 10)
    gyroscope_random_walk: float = _key(5e-5, "rad/s²/√Hz", 0, 1)
    accelerometer_random_walk: float = _key(3e-4, "m/s³/√Hz", 0, 10)
    gyroscope_scale: PerAxis = _key(
        (1.0, 1.0, 1.0), "Multiplies its readings; 0.0174533 for degrees per second", -1000, 1000
    )
    accelerometer_scale: PerAxis = _key(
        (1.0, 1.0, 1.0), "Multiplies its readings; 9.80665 for units of g", -1000, 1000
    )
    field: str | None = _key(None, "Dotted path to a nested `Imu`; unset: the only one")


@dataclass(frozen=True)
class JointsConfig:
    topic: str = _key(
        "joint_states", "`sensor_msgs/JointState`, a type that contains one, or a `LowState`"
    )
    names: tuple[str, ...] = _key(
        (), "The joint of each value, for a message whose names are missing or wrong"
    )
    position_noise: float = _key(0.001, "Standard deviation of one reading (rad or m)", 1e-7, 1)
    flipped: tuple[str, ...] = _key((), "Joints that the driver counts against the URDF's axis")
    time_offset: float = _key(0.0, "Added to their stamps, to match the IMU's (s)", -1, 1)
    zeros: ByJoint = _key(
        ByJoint(), "What a joint reads at the URDF's zero; taken off each reading (rad or m)", -7, 7
    )
    compliance: ByJoint = _key(
        ByJoint(),
        "1 / stiffness; times the effort, it is taken off each reading (rad/(N m))",
        -1,
        1,
    )
    field: str | None = _key(None, "Dotted path to a nested `JointState`; unset: the only one")


@dataclass(frozen=True)
class ContactsConfig:
    source: Literal["flag", "force", "effort", "spring", "kinematic"] = _key(
        "flag", "What tells that a foot is down; `flag` and `force` read `topics`"
    )
    topics: tuple[str, ...] = _key(("contacts",), "One topic for all feet, or one for each")
    field: str | None = _key(None, "Dotted path into the message; unset: its type's usual field")
    feet: tuple[str, ...] = _key(
        (), "The foot of each value in a message; unset: by its names, else as `robot.feet`"
    )
    time_offset: float = _key(0.0, "Added to the topics' stamps, to match the IMU's (s)", -1, 1)
    make: float | None = _key(None, "Contact begins above this; unset: found from the data")
    break_: float | None = _key(None, "Contact ends below this; unset: found from the data")
    springs: tuple[str, ...] = _key(
        (), "For `spring`, each foot's spring joint; unset: the leg's first joint with no effort"
    )
    slip_noise_density: float = _key(
        0.0008, "Creep of a planted foot in a walk; flex is measured and added (m/s/√Hz)", 1e-7, 10
    )


@dataclass(frozen=True)
class GroundConfig:
    model: Literal["auto", "level", "none"] = _key(
        "auto", "Holds the height: `auto` finds floors, slopes and steps; `level` assumes one floor"
    )


@dataclass(frozen=True)
class UncertaintyConfig:
    """One standard deviation of each kind of calibration. The defaults are a usual robot's."""

    time_offset: float = _key(0.01, "Standard deviation of `joints.time_offset` (s)", 0, 1)
    imu_rotation: float = _key(0.02, "Of `imu.rpy`, about each axis (rad)", 0, 1)
    imu_position: float = _key(0.01, "Of `imu.xyz`, along each axis (m)", 0, 1)
    joint_zero: float = _key(0.02, "Of each of `joints.zeros` (rad)", 0, 1)
    link_length: float = _key(0.003, "Of each of `robot.link_length_errors` (m)", 0, 1)
    compliance: float = _key(0.001, "Of each of `joints.compliance` (rad/(N m))", 0, 1)
    foot_size: float = _key(
        0.005, "Of `robot.foot_radius`, or of `robot.foot_offset` for other feet (m)", 0, 1
    )
    accelerometer_scale: float = _key(0.02, "Of `imu.accelerometer_scale`, as a fraction", 0, 1)
    gyroscope_scale: float = _key(0.005, "Of `imu.gyroscope_scale`, as a fraction", 0, 1)


@dataclass(frozen=True)
class MountedConfig:
    """Where a sensor sits."""

    frame: str | None = _key(None, "Link that carries the sensor; unset: the base")
    xyz: Triple = _key((0.0, 0.0, 0.0), "Sensor position in that link (m)", -10, 10)
    rpy: Triple = _key((0.0, 0.0, 0.0), "Sensor roll, pitch and yaw in that link (rad)", -7, 7)


@dataclass(frozen=True)
class GpsConfig(MountedConfig):
    topic: str | None = _key(None, "`sensor_msgs/NavSatFix`; unset: off")
    noise: float = _key(1.5, "Of a fix with no covariance; twice this in height (m)", 1e-3, 50)
    origin: Triple | None = _key(
        None, "Latitude and longitude (degrees) and altitude (m) of the map; unset: the first fix"
    )


@dataclass(frozen=True)
class MagnetometerConfig(MountedConfig):
    topic: str | None = _key(None, "`sensor_msgs/MagneticField`; unset: off")
    declination: float = _key(0.0, "Of magnetic north, east of true north (rad)", -3.2, 3.2)
    hard_iron: Triple = _key((0.0, 0.0, 0.0), "In its axes and unit (T); also estimated online")


@dataclass(frozen=True)
class ExternalPoseConfig(MountedConfig):
    topic: str | None = _key(
        None, "`PoseStamped`, `PoseWithCovarianceStamped` or `Odometry`; unset: off"
    )
    position_noise: float = _key(0.02, "Of a pose with no covariance (m)", 1e-4, 50)
    orientation_noise: float = _key(0.02, "Likewise (rad)", 1e-4, 3)


@dataclass(frozen=True)
class ExternalVelocityConfig(MountedConfig):
    topic: str | None = _key(
        None, "`TwistStamped`, `TwistWithCovarianceStamped` or `Odometry`; unset: off"
    )
    noise: float = _key(0.1, "Of a velocity with no covariance (m/s)", 1e-4, 50)


@dataclass(frozen=True)
class LandmarksConfig(MountedConfig):
    topic: str | None = _key(None, "`sensor_msgs/PointCloud2` with `id, x, y, z`; unset: off")
    map: Path | None = _key(None, "File of known landmarks: lines of id, x, y, z, with z up")
    noise: float = _key(0.02, "Of a sighting; 0.5% of its distance is added (m)", 1e-4, 50)
    limit: int = _key(12, "Most unknown landmarks in the state at once", 0, 100)


@dataclass(frozen=True)
class CameraConfig(MountedConfig):
    """The mounting is that of the (left) optical frame: x right, y down, z ahead."""

    features_topic: str | None = _key(
        None, "`PointCloud2` of tracks; unset: `features` where there is an `image_topic`, else off"
    )
    info_topic: str = _key("camera_info", "`sensor_msgs/CameraInfo` of the (left) camera")
    right_info_topic: str | None = _key(None, "That of the right camera; unset: monocular")
    image_topic: str | None = _key(None, "`Image` or `CompressedImage` to track; unset: none")
    right_image_topic: str | None = _key(None, "The right camera's images")
    noise: float = _key(1.0, "Of a track on each axis (pixels)", 0.01, 50)
    clones: int = _key(11, "Past poses in the state", 3, 30)
    features: int = _key(40, "Most tracks in one update", 1, 500)
    landmarks: int = _key(0, "Most stereo landmarks in the state at once", 0, 100)
    map: Path | None = _key(None, "File of known stereo landmarks, by track id")

    @property
    def topic(self) -> str | None:
        """Of the tracks."""
        return self.features_topic or (self.image_topic and "features")


@dataclass(frozen=True)
class LidarConfig(MountedConfig):
    topic: str | None = _key(None, "`sensor_msgs/PointCloud2` with a time field; unset: off")
    time_offset: float = _key(0.0, "Added to its stamps, to match the IMU's (s)", -1e10, 1e10)
    voxel_size: float = _key(0.05, "Of the map, which keeps one point in each (m)", 0.005, 10)
    map_points: int = _key(1_000_000, "Most points in the map", 1000, 50_000_000)
    map_file: Path | None = _key(
        None, "Where the node saves its map, on exit too; unset: `map.ply`, on `~/save_map` alone"
    )


@dataclass(frozen=True)
class FilterConfig:
    textbook: bool = _key(False, "The paper's filter with nothing added, and its noise as defaults")
    estimate_biases: bool = _key(True, "False holds both IMU biases at zero")
    gravity: float = _key(9.81, "m/s²", 0.1, 30)
    error: Literal["right", "left", "quaternion"] = _key(
        "right", "Right- or left-invariant EKF, or the quaternion EKF"
    )
    centric: Literal["world", "robot"] = _key("world", "`robot`: the state is the inverse, X⁻¹")
    switch_errors: bool = _key(
        True, "Apply each observation in the error that it is invariant in; false: in `error`"
    )
    imitation_range: float = _key(
        0.0, "Above 0, the IJ-IEKF: the largest attitude error drawn on each axis (rad)", 0, 2
    )
    seed: int = _key(0, "Of those draws", 0, 1e9)


@dataclass(frozen=True)
class AdvancedConfig:
    """Few robots need these."""

    gyroscope_bias_sigma: float = _key(
        0.01, "Prior standard deviation of the gyroscope's bias (rad/s)", 0, 1
    )
    accelerometer_bias_sigma: float = _key(
        0.07, "Prior standard deviation of the accelerometer's bias (m/s²)", 0, 10
    )
    gyroscope_range: float | None = _key(
        None, "Where it saturates (rad/s); unset: where an axis repeats its peak", 0.1, 1000
    )
    accelerometer_range: float | None = _key(None, "Likewise (m/s²)", 10, 10000)
    zero_velocity_update: bool = _key(
        True, "Hold the estimate in place after 1 s without a foot or a sensor that sees motion"
    )
    non_holonomic_constraint: bool | None = _key(
        None,
        "The base moves only along its x axis, as a car does; needs an aiding sensor. Unset: only "
        "with GPS alone and no feet, during outages, until the data contradicts it",
    )


@dataclass(frozen=True)
class Config:
    """The facts about one robot. Make one with `load_config`."""

    robot: RobotConfig = RobotConfig()
    frames: FramesConfig = FramesConfig()
    imu: ImuConfig = ImuConfig()
    joints: JointsConfig = JointsConfig()
    contacts: ContactsConfig = ContactsConfig()
    ground: GroundConfig = GroundConfig()
    uncertainty: UncertaintyConfig = UncertaintyConfig()
    gps: GpsConfig = GpsConfig()
    magnetometer: MagnetometerConfig = MagnetometerConfig()
    external_pose: ExternalPoseConfig = ExternalPoseConfig()
    external_velocity: ExternalVelocityConfig = ExternalVelocityConfig()
    landmarks: LandmarksConfig = LandmarksConfig()
    camera: CameraConfig = CameraConfig()
    lidar: LidarConfig = LidarConfig()
    filter: FilterConfig = FilterConfig()
    advanced: AdvancedConfig = AdvancedConfig()
    publish_tf: bool = _key(True, "False where another node owns the transforms")

    @property
    def aiding(self) -> dict[str, Any]:
        """The groups of the aiding sensors that are on, by name."""
        return {name: group for name in _AIDING if (group := getattr(self, name)).topic}

    def with_topics(self, rename: Callable[[str], str]) -> "Config":
        def renamed(group: Any) -> Any:
            topics = {k: v for k, v in vars(group).items() if k.endswith("topic") and v}
            return replace(group, **{key: rename(topic) for key, topic in topics.items()})

        groups = {name: renamed(group) for name, group in vars(self).items() if is_dataclass(group)}
        groups["camera"] = renamed(replace(self.camera, features_topic=self.camera.topic))
        groups["contacts"] = replace(self.contacts, topics=tuple(map(rename, self.contacts.topics)))
        return replace(self, **groups)


@dataclass(frozen=True)
class Mechanisms:
    """What the filter adds to the paper's. Not config keys: benchmarks turn them off one by one."""

    foot_shape: bool = True
    slip: bool = True
    load: bool = True
    rest: bool = True
    vibration: bool = True
    calibration: bool = True
    scrub: bool = True
    drift: bool = True


TEXTBOOK = Mechanisms(*(False for _ in fields(Mechanisms)))

# Table 1 of Hartley et al.: the defaults under `filter.textbook`.
TEXTBOOK_NOISE = {
    "imu.gyroscope_noise_density": 0.002,
    "imu.accelerometer_noise_density": 0.04,
    "imu.gyroscope_random_walk": 0.001,
    "imu.accelerometer_random_walk": 0.001,
    "advanced.gyroscope_bias_sigma": 0.005,
    "advanced.accelerometer_bias_sigma": 0.05,
    "joints.position_noise": 0.01745,
    "contacts.slip_noise_density": 0.05,
}
