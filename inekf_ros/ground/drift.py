"""The filter that divides the heights of footfalls between the ground and the drift of odom.

docs/ground.md derives it.
"""

import math
from typing import NamedTuple

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.ground import imm, terrain
from inekf_ros.ground.footfalls import LONGEST_STANCE, Footfall, horizontal
from inekf_ros.ground.imm import FilterBank, NoiseMixture
from inekf_ros.ground.terrain import HEIGHT, SLOPE, STEP_SIGMA, TerrainChain
from inekf_ros.kernels import blocks
from inekf_ros.kernels.jit import kernel
from inekf_ros.kernels.records import Record
from inekf_ros.kernels.small import Mat, Vec, dot, get, put
from inekf_ros.legs.feet import FLAT, LINE, WHEEL

# The robot's states. Between the first two are the ground's (terrain.py).
ERROR = 0  # m by which odom's height has drifted
TILT = 4  # drift per metre along each of the base's three axes
CREEP = 7  # drift per second of walking
_OFFSETS = 8  # for each foot: of its height, then of each axis that lies in its sole

# The drift. A stance's scatter is the variance of the foot's height within it.
_ERROR_WALK = 0.001  # m/√s
_SCATTER_RATE = 8.0  # 1/s: about this often, the drift adds as much variance as the scatter
_TILT_WALK = 5e-4  # rad/√s, as the gait and the estimated accelerometer bias change
_CREEP_SIGMA = 0.005  # m/s; feet sink by about a millimetre per step
_CREEP_WALK = 5e-4  # m/s/√s, as the gait and the surface change
_JUMP_PROBABILITY = 0.05  # per footfall, that an impact or a false contact has shifted the height
_LEAST_JUMP = 0.002  # m, its standard deviation on the steadiest robot
_JUMP_PER_DEVIATION = 5.0  # on others, in standard deviations of a stance's height
_DEVIATION_FOOTFALLS = 10.0  # over which that standard deviation is averaged

# A footfall.
_FLOOR_ROUGHNESS = 0.001  # m
_HEIGHT_SCATTER_SHARE = 0.3  # of the scatter, that remains in a stance's mean height
_SOLE_NOISE = 0.003  # rad
_SOLE_SCATTER_FACTOR = 30.0  # large, since a sole that rocks at all is not flat on the ground
_OFFSET_WALK = 2e-4  # m per footfall, as the posture changes
_SETTLING_WALK = 0.004  # m per footfall at first, as the gait begins and the legs' states converge
_SETTLING_TIME = 2.0  # s of walking in which that decays
_LEG_LEVER = 0.3  # m by which a radian of a joint's zero changes a foot's height
_OUTLIER_PROBABILITY = 0.02  # that a foot is on an object, or was not down at all
_SOLE_OUTLIER_SIGMA = 0.1  # rad


class DriftStatus(Record):
    # What the config says of the robot.
    has_wheels: bool
    tilt_variance: float
    height_offset_variance: float
    sole_offset_variance: float
    # The last footfall.
    time: float  # s
    position: Vec  # of the IMU
    latest_time: float  # s; footfalls can end in another order than that of their mean times
    walked: float  # s
    usual_deviation: float  # m: the mean root of the recent scatters


class DriftFilter(NamedTuple):
    status: DriftStatus
    bank: FilterBank
    chain: TerrainChain
    sole_axes: np.ndarray  # [k, 3]: the axes of a foot's frame that lie in the ground


def new_drift_filter(config: Config, foot_shape: int) -> DriftFilter:
    known = config.uncertainty
    sole_axes = np.eye(3)[{FLAT: [0, 1], LINE: [2]}.get(foot_shape, [])]
    bias_tilt = config.advanced.accelerometer_bias_sigma / config.filter.gravity
    status = DriftStatus.new(
        has_wheels=foot_shape == WHEEL,
        tilt_variance=known.imu_rotation**2 + bias_tilt**2,
        height_offset_variance=(_LEG_LEVER * known.joint_zero) ** 2 + known.link_length**2,
        sole_offset_variance=3 * known.joint_zero**2,  # hip, knee and ankle
    )
    states = _OFFSETS + len(config.robot.feet) * (1 + len(sole_axes))
    return DriftFilter(status, imm.new_bank(terrain.MODES, states), terrain.new_chain(), sole_axes)


@kernel
def start(drift: DriftFilter, first: Footfall) -> None:
    """Set the priors, with no error of the height so far."""
    status, bank = drift.status, drift.bank
    status.time = status.latest_time = first.time
    status.walked = status.usual_deviation = 0.0
    put(status.position, get(first.position))
    blocks.fill(bank.means, 0.0)
    blocks.fill(bank.covariances, 0.0)
    terrain.start(drift.chain, bank, first.point[2])
    for k in range(3):
        imm.inflate(bank, TILT + k, status.tilt_variance)
    imm.inflate(bank, CREEP, _CREEP_SIGMA**2)
    for k in range(len(bank.H) - _OFFSETS):
        is_sole = k % (1 + len(drift.sole_axes)) > 0
        variance = status.sole_offset_variance if is_sole else status.height_offset_variance
        imm.inflate(bank, _OFFSETS + k, variance)


@kernel
def predict(
    drift: DriftFilter, footfall: Footfall, inertial_variance: float, rolled_on: Vec
) -> None:
    """Move on to this footfall.

    The IMU alone may have drifted by ``inertial_variance`` (m²). The main filter has rolled the
    feet on a plane with the normal ``rolled_on``.
    """
    status, bank = drift.status, drift.bank
    moved = horizontal(get(footfall.position) - get(status.position))
    elapsed = min(footfall.time - status.time, LONGEST_STANCE)  # for longer, the robot stood
    dt = min(max(footfall.time - status.latest_time, 0.0), LONGEST_STANCE)
    status.time, status.latest_time = footfall.time, max(footfall.time, status.latest_time)
    status.walked += dt
    put(status.position, get(footfall.position))

    terrain.predict(drift.chain, bank, moved)
    moved_base = get(footfall.R_world_base).T @ moved
    if status.has_wheels:  # odom climbs that plane, whatever the true slope and the tilt are
        imm.add(bank, ERROR, -dot(rolled_on, moved) / rolled_on[2])
        for k in range(2):
            imm.integrate(bank, ERROR, -moved[k], SLOPE + k)
    for k in range(3):
        imm.integrate(bank, ERROR, 0.0 if status.has_wheels else moved_base[k], TILT + k)
        imm.inflate(bank, TILT + k, _TILT_WALK**2 * dt)
    imm.integrate(bank, ERROR, elapsed, CREEP)
    imm.inflate(bank, CREEP, _CREEP_WALK**2 * dt)
    walk = _ERROR_WALK**2 + _SCATTER_RATE * footfall.height_scatter / footfall.weight
    imm.inflate(bank, ERROR, walk * dt + inertial_variance)


@kernel
def update(drift: DriftFilter, footfall: Footfall, foot: int) -> None:
    """Measure the height of the foot, and the inclination of its sole."""
    status, bank, R_world_base = drift.status, drift.bank, get(footfall.R_world_base)
    offset = _OFFSETS + foot * (1 + len(drift.sole_axes))
    settling = _SETTLING_WALK * math.exp(-status.walked / _SETTLING_TIME)
    imm.inflate(bank, offset, _OFFSET_WALK**2 + settling**2)
    scatter = footfall.height_scatter / footfall.weight
    status.usual_deviation += (math.sqrt(scatter) - status.usual_deviation) / _DEVIATION_FOOTFALLS
    variance = _FLOOR_ROUGHNESS**2 + _HEIGHT_SCATTER_SHARE * scatter
    jump = _LEAST_JUMP**2 + (_JUMP_PER_DEVIATION * status.usual_deviation) ** 2
    noise = NoiseMixture(variance, _OUTLIER_PROBABILITY, STEP_SIGMA**2, _JUMP_PROBABILITY, jump)
    _set_jacobian(bank.H, get(footfall.point) - get(footfall.position), R_world_base, offset)
    bank.H[ERROR] = bank.H[HEIGHT] = 1.0
    imm.update(bank, footfall.point[2], noise)

    for k in range(len(drift.sole_axes)):
        axis_foot = get(drift.sole_axes[k])
        axis_world = get(footfall.R_world_foot) @ axis_foot
        scatter = dot(get(footfall.axes_scatter), axis_foot) / footfall.weight
        variance = _SOLE_NOISE**2 + _SOLE_SCATTER_FACTOR * scatter
        noise = NoiseMixture(variance, _OUTLIER_PROBABILITY, _SOLE_OUTLIER_SIGMA**2, 0.0, 0.0)
        _set_jacobian(bank.H, axis_world, R_world_base, offset + 1 + k)
        imm.update(bank, axis_world[2], noise)


@kernel
def _set_jacobian(H: np.ndarray, along: Vec, R_world_base: Mat, offset: int) -> None:
    """Of the rise that the legs measure along a vector in the ground."""
    blocks.fill(H, 0.0)
    H[SLOPE], H[SLOPE + 1], H[offset] = along[0], along[1], 1.0
    put(H[TILT : TILT + 3], R_world_base.T @ horizontal(along))
