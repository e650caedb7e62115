"""The parameters and the running state of the legs, and of each foot."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Mat, Vec
from inekf_ros.kinematics.forward import Tree
from inekf_ros.sync.joints import JointReadings

SHAPES = ("point", "sphere", "flat", "line")
POINT, SPHERE, FLAT, LINE = range(4)
SOURCES = ("flag", "force", "effort", "spring", "kinematic")
FLAG, FORCE, EFFORT, SPRING, KINEMATIC = range(5)

LONGEST_GAP = 0.3  # s between two readings of a foot; in a longer one it could take a step


class Foot(Record):
    frame: int  # in the tree; its z is the sole's normal, or the line
    point_block: int  # in the state
    attitude_block: int
    spring: int  # the joint

    # Its sensor (contact.py).
    signal: float
    signal_ns: int
    signal_period: float
    sensed: bool  # the signal is there, and its meaning known
    pressed: bool
    down: bool
    lifted: bool  # at some time since it was last measured
    # The signal's levels, and the seconds that each is the mean of (levels.py).
    swing_level: float
    swing_scatter: float
    swing_time: float
    stance_level: float
    stance_time: float
    # Over the whole run, for findings.
    lowest_signal: float
    top_signal: float
    ever_pressed: bool
    stuck: float  # s of steps since `pressed` last changed
    checked_t_imu: Vec  # in the IMU frame, at the last check of the set-up
    rejections: int
    slipped: float  # m

    # Its last reading (stance.py).
    fresh: bool  # all its joints have a newer one
    measured_ns: int
    dt: float  # since then
    point_odom: Vec
    R_world: Mat
    height: float  # above the IMU
    planted: bool  # it is in the state

    # How it moves in the world (contact_noise.py).
    moved: Vec  # between its last two readings
    slip: Vec  # m/s, rolling aside
    spin: Vec  # rad/s
    slipping: bool
    load: float  # 0 in swing, 1 in a usual stance
    load_rate: float
    settling: float  # m/s: the landing speed, decaying


class FootParameters(Record):
    """What the config says of all feet. It never changes."""

    base_frame: int  # in the tree
    foot_shape: int
    radius: float
    source: int
    thresholds_given: bool
    make: float
    break_: float
    encoder_variance: float
    joint_variance: float  # with flexing and backlash
    slip_noise: float  # density squared

    # The mechanisms that the paper's filter lacks.
    detects_slip: bool
    uses_load: bool


class BodyMotion(Record):
    """What the IMU alone says of the body (monitor/activity.py)."""

    activity: float  # 0 at rest, 1 when walking
    least_activity: float  # 1 in a filter that does not treat rest differently
    vibration: float  # (rad/s)², from sample to sample
    turn_rate: float  # rad/s about the vertical
    in_free_fall: bool
    period: float  # s between the IMU's samples


class LegStatistics(Record):
    """Statistics over all feet (contact_noise.py)."""

    kinematic_noise: float  # m of noise in a planted foot's point
    readings: int
    smoothing: float  # s, of `Foot.slip`
    speed_noise: float  # m/s that the kinematic_noise can add to it
    slowest_speed: float  # m/s of the slowest one, over the last seconds
    nis: float  # the sum of their normalised innovations squared
    degrees_of_freedom: float  # of that sum
    persistent_residual: Vec  # m/s by which they have long disagreed with the filter


class Legs(NamedTuple):
    model: FootParameters
    body: BodyMotion
    statistics: LegStatistics
    feet: Sequence[Foot]
    tree: Tree
    joints_of_foot: np.ndarray  # [foot, k], padded with -1
    # By joint.
    joints: JointReadings
    in_waist: np.ndarray  # between the base and the IMU
    largest_q: np.ndarray  # beyond which a position cannot be in radians
