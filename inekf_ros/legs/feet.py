"""The configuration and the running state of the legs, and of each foot."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Mat, Vec
from inekf_ros.kinematics.forward import Tree
from inekf_ros.legs.constants import LegConstants
from inekf_ros.sync.joints import JointReadings

SHAPES = ("point", "sphere", "flat", "line", "wheel")
POINT, SPHERE, FLAT, LINE, WHEEL = range(5)
SOURCES = ("flag", "force", "effort", "spring", "kinematic")
FLAG, FORCE, EFFORT, SPRING, KINEMATIC = range(5)

LONGEST_GAP = 0.3  # s between two readings of a foot; in a longer one it could take a step


class Foot(Record):
    frame: int  # in the tree; its z is the sole's normal, the line, or the wheel's axle
    point_block: int  # in the state
    attitude_block: int
    spring: int  # the joint

    # Its contact signal (signals.py).
    signal: float
    signal_ns: int
    signal_period: float
    sensed: bool  # the signal is there, and its levels are known
    pressed: bool
    lifted: bool  # at some time since its last reading
    swing_level: float
    swing_scatter: float
    swing_time: float  # s that the level is the mean of
    stance_level: float
    stance_time: float
    standing_level: float  # the same three, until those levels are known
    standing_scatter: float
    standing_time: float
    # Over the whole run, for findings.
    lowest_signal: float
    top_signal: float
    ever_pressed: bool
    stuck: float  # s of swing since `pressed` last changed
    idle_swing: float  # s of swing without any load, and without an effect on the body
    checked_t_imu: Vec  # at the last check of the set-up
    rejections: int
    slipped: float  # m

    # Its last reading (motion.py).
    fresh: bool  # all its joints have a newer one
    measured_ns: int
    dt: float  # since then
    previous_dt: float
    frozen: bool  # its joints repeat old values (monitor/staleness.py)
    point_odom: Vec
    R_world: Mat
    reach: Vec  # from the IMU to its point, in the world's axes
    height: float  # of that, along the ground's normal
    moved: Vec  # between its last two readings, rolling aside
    second_difference: float  # m²: the square of the change in that
    velocity: Vec  # `moved`, smoothed (m/s)
    spin: Vec  # rad/s
    skid: Vec  # m/s at which a turn drags a wheel over the ground (wheels.py)

    # Its contact (contact.py).
    contact_probability: float
    slip_probability: float  # that it moves, given that it is in contact
    down: bool
    planted: bool  # it is in the state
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
    slip_noise: float  # density squared

    # The mechanisms that the paper's filter lacks.
    adapts_noise: bool
    detects_slip: bool
    uses_load: bool


class BodyMotion(Record):
    """What the IMU alone says of the body (monitor/activity.py)."""

    activity: float  # 0 at rest, 1 when walking
    least_activity: float  # 1 in a filter that does not treat rest differently
    omega: Vec  # rad/s in the world's axes
    time_quiet: float  # s without a notable rate or acceleration; `activity` takes longer to decay
    in_free_fall: bool
    period: float  # s between the IMU's samples


class LegStatistics(Record):
    """Statistics over all feet."""

    # Standard deviations in stance, on each axis (motion.py).
    readings: int
    kinematic_noise: float  # m of white noise in a foot's point
    horizontal_speed: float  # m/s of its `velocity`
    vertical_speed: float
    spin: float  # rad/s

    stepping: float  # 1 while feet swing or roll, decaying to 0 when they stand
    is_degraded: bool  # the monitor has found a fault
    has_fallen: bool  # the body lies on its side or back (monitor/activity.py)
    leg_length: float  # m from the IMU down to the lowest foot
    velocity_variance: float  # of the filter, on each axis
    weight: float  # the mean sum of the forces that the efforts show
    weight_time: float  # s that this is the mean of
    persistent_residual: Vec  # m/s by which even the slowest foot has long disagreed
    recent_residual: Vec  # the same over about a tenth of a second
    slowest_speed: float  # m/s of that foot, on average over the last seconds
    nis: float  # the sum of the normalised innovations squared
    degrees_of_freedom: float  # of that sum


class SystematicErrors(Record):
    """The blocks of the legs' systematic errors, and their priors (systematic.py)."""

    time_offset_block: int
    compliance_block: int
    scrub_block: int
    drift_block: int

    # A standard deviation of zero leaves that error out.
    time_offset_sigma: float  # s
    compliance_sigma: float  # rad/(N m)
    has_scrub: bool
    has_drift: bool
    length_sigma: float  # m, of a leg
    zero_sigma: float  # rad, of a joint
    tilt_sigma: float  # rad, of the IMU against the base

    # The estimates, for outputs that have no access to the state.
    time_offset: float
    compliance: float

    age: float  # s of readings since the filter started
    lead: float  # s from the filter's time to the stamp of the reading
    propagated_ns: int
    propagated_at: Vec  # the position in odom at that time


class Legs(NamedTuple):
    model: FootParameters
    constants: LegConstants
    body: BodyMotion
    statistics: LegStatistics
    errors: SystematicErrors
    feet: Sequence[Foot]
    tree: Tree
    ground_normal: np.ndarray  # in the world
    joints_of_foot: np.ndarray  # [foot, k], padded with -1
    # By joint.
    joints: JointReadings
    efforts: np.ndarray  # as read, with zero for those that are absent
    q: np.ndarray  # the positions, less the deflection under those
    in_waist: np.ndarray  # between the base and the IMU
    largest_q: np.ndarray  # beyond which a position cannot be in radians
