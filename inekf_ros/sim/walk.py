"""Walk a robot along a plan: the exact motion first, then what its sensors read."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError
from inekf_ros.sim.chain import Pose
from inekf_ros.sim.curves import Z, rotate, small_turn, unrotate
from inekf_ros.sim.options import Gait, Ground, Sensors, require
from inekf_ros.sim.plan import Plan, Steps
from inekf_ros.sim.robot import Leg, Robot
from inekf_ros.sim.sensors import flags, force_counts, mean_imu, random_walk, twist

__all__ = ["Gait", "Ground", "Sensors", "Simulation", "Walk", "simulate"]

FIRST_STAMP_NS = 1_700_000_000 * 10**9

_GAIT, _GROUND, _SENSORS = Gait(), Ground(), Sensors()
_MOST_SAMPLES = 2_000_000  # each takes about 3 kB while it is solved
_SPRING_DEFLECTION = -0.08  # rad under the robot's whole weight, as Cassie's
_ROLLING_PASSES = 5  # each gains the ratio of the shin's length to the foot's radius


@dataclass(frozen=True, eq=False)
class Walk:
    """A row for each sample. Feet are in the order of `robot.feet`."""

    stamp_ns: np.ndarray
    gyroscope: np.ndarray  # in the IMU's frame, over the interval that ends at the stamp
    accelerometer: np.ndarray
    joint_names: tuple[str, ...]
    positions: np.ndarray
    velocities: np.ndarray
    efforts: np.ndarray
    contacts: np.ndarray
    forces: np.ndarray  # upward, from the ground on each foot
    # The truth. The world's z = 0 is where the soles stand on level ground.
    position: np.ndarray
    quat_xyzw: np.ndarray
    velocity: np.ndarray  # in the base frame
    angular_velocity: np.ndarray  # in the base frame
    planted: np.ndarray
    gyroscope_bias: np.ndarray
    accelerometer_bias: np.ndarray


def simulate(
    config: Config,
    urdf: str | None = None,
    *,
    duration: float = 10.0,
    rate: float = 500.0,
    seed: int = 0,
    gait: Gait = _GAIT,
    ground: Ground = _GROUND,
    sensors: Sensors = _SENSORS,
) -> Walk:
    """One noisy walk. ``urdf`` is XML text; without it the config names the file."""
    simulation = Simulation(config, urdf, duration=duration, rate=rate, gait=gait, ground=ground)
    return simulation.measure(seed, sensors)


class Simulation:
    """One motion: ``exact`` has no noise, and ``measure`` adds it, for any number of seeds."""

    def __init__(
        self,
        config: Config,
        urdf: str | None = None,
        *,
        duration: float = 10.0,
        rate: float = 500.0,
        gait: Gait = _GAIT,
        ground: Ground = _GROUND,
    ) -> None:
        require("rate", rate, 1, 100_000)
        require("duration", duration, 3 / rate, _MOST_SAMPLES / rate)
        self._config, self._rate = config, rate
        self._robot = robot = Robot(config, urdf)
        self._plan = plan = Plan(robot, gait, ground, duration, config.filter.gravity)
        edges_ns = np.round(np.arange(-1, round(duration * rate)) * 1e9 / rate).astype(np.int64)
        self._t = t = edges_ns[1:] / 1e9
        self._R, self._p = plan.trunk(t)
        self._feet = [plan.foot(steps, t) for steps in plan.steps]
        self._forces = self._ground_forces()

        gyroscope, accelerometer = mean_imu(self._imu_pose, edges_ns / 1e9, config.filter.gravity)
        _, velocity, angular_velocity = twist(plan.trunk, t)
        planted = np.array([steps.planted(t) for steps in plan.steps], bool).reshape(-1, len(t)).T
        self.exact = Walk(
            stamp_ns=FIRST_STAMP_NS + edges_ns[1:],
            gyroscope=gyroscope,
            accelerometer=accelerometer,
            joint_names=robot.joint_names,
            contacts=planted,
            forces=self._forces[:, :, 2].T,
            position=self._p + config.robot.foot_radius / plan.normal[2] * Z,
            quat_xyzw=Rotation.from_matrix(self._R).as_quat(),
            velocity=velocity,
            angular_velocity=angular_velocity,
            planted=planted,
            gyroscope_bias=np.zeros_like(gyroscope),
            accelerometer_bias=np.zeros_like(gyroscope),
            **self._joints(self._posture(t), np.zeros((len(robot.legs), len(t) - 1, 3))),
        )

    def measure(self, seed: int, sensors: Sensors = _SENSORS) -> Walk:
        require("seed", seed, 0, np.inf)
        rng, walk, config = np.random.default_rng(seed), self.exact, self._config
        imu, shape, root_rate = config.imu, walk.gyroscope.shape, np.sqrt(self._rate)
        if sensors.creep:
            step = config.contacts.slip_noise_density / root_rate
            moves = rng.normal(0, step, (len(self._feet), len(self._t) - 1, 3))
            walk = replace(walk, **self._joints(walk.positions.copy(), moves))
        gyroscope_bias, accelerometer_bias = (
            config.filter.estimate_biases * random_walk(rng, shape, first, density / root_rate)
            for first, density in (
                (sensors.gyroscope_bias, imu.gyroscope_random_walk),
                (sensors.accelerometer_bias, imu.accelerometer_random_walk),
            )
        )
        gyroscope = rng.normal(walk.gyroscope, imu.gyroscope_noise_density * root_rate)
        accelerometer = rng.normal(walk.accelerometer, imu.accelerometer_noise_density * root_rate)
        return replace(
            walk,
            gyroscope=gyroscope + gyroscope_bias,
            accelerometer=accelerometer + accelerometer_bias,
            positions=rng.normal(walk.positions, config.joints.position_noise),
            velocities=rng.normal(walk.velocities, sensors.velocity_noise),
            efforts=rng.normal(walk.efforts, sensors.effort_noise),
            forces=force_counts(rng, walk.forces, self._rate, sensors),
            contacts=flags(rng, walk.planted, self._rate, sensors),
            gyroscope_bias=gyroscope_bias,
            accelerometer_bias=accelerometer_bias,
        )

    def _posture(self, t: np.ndarray) -> np.ndarray:
        q = np.tile(self._robot.standing, (len(t), 1))
        q[:, self._robot.waist] += self._plan.waist(t)
        return q

    def _imu_pose(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        R, p = self._plan.trunk(t)
        mounting = self._robot.imu.pose(self._posture(t))
        return R @ mounting.R, p + rotate(R, mounting.p)

    def _ground_forces(self) -> np.ndarray:
        """By foot: its share of the force that moves the whole mass as the base moves."""
        t, plan, h = self._t, self._plan, 1e-4
        acceleration = (plan.trunk(t + h)[1] - 2 * self._p + plan.trunk(t - h)[1]) / h**2
        total = self._robot.mass * (acceleration + self._config.filter.gravity * Z)
        total[total[:, 2] < 0] = 0.0  # the ground cannot pull
        loads = np.array([steps.load(t) for steps in plan.steps]).reshape(-1, len(t))
        return (loads / np.maximum(loads.sum(axis=0), 1e-12))[:, :, None] * total

    def _joints(self, q: np.ndarray, moves: np.ndarray) -> dict:
        """Bend the legs, from the guess ``q``, while planted feet creep by ``moves``."""
        robot, config = self._robot, self._config
        efforts = np.zeros_like(q)
        for index, (leg, steps) in enumerate(zip(robot.legs, self._plan.steps, strict=True)):
            force = self._forces[index]
            if leg.spring is not None:
                weights = force[:, 2] / (robot.mass * config.filter.gravity)
                q[:, leg.spring] = robot.standing[leg.spring] + _SPRING_DEFLECTION * weights
            pose = self._place_foot(q, leg, steps, self._feet[index], moves[index])
            torque = np.cross(force, config.robot.foot_radius * self._plan.normal)
            efforts[:, leg.chain.columns] -= unrotate(pose.J_linear, unrotate(self._R, force))
            efforts[:, leg.chain.columns] -= unrotate(pose.J_angular, unrotate(self._R, torque))
        velocities = np.gradient(q, self._t, axis=0, edge_order=2)
        return {"positions": q, "velocities": velocities, "efforts": efforts}

    def _place_foot(
        self,
        q: np.ndarray,
        leg: Leg,
        steps: Steps,
        foot: tuple[np.ndarray, np.ndarray],
        moves: np.ndarray,
    ) -> Pose:
        """How far a sphere rolls depends on the leg's pose and the reverse, so it takes passes."""
        R_sole, planned = foot
        axes = [(axis, unrotate(self._R, R_sole @ wanted)) for axis, wanted in leg.axes]
        rolled = np.zeros_like(moves)
        for _ in range(_ROLLING_PASSES if self._robot.shape == "sphere" else 1):
            target = planned + steps.creep(self._t, moves + rolled)
            pose, miss = leg.chain.reach(q, leg.free, unrotate(self._R, target - self._p), axes)
            if not miss.max() < 1e-6:
                raise InekfError(
                    f"The simulated foot '{leg.name}' cannot reach its place at "
                    f"{self._t[np.argmax(~(miss < 1e-6))]:.2f} s. Ask for less speed, tilt, sway "
                    "or creep, or for a robot.foot_shape that the leg's joints can hold."
                )
            R_foot = self._R @ pose.R
            turns = small_turn(R_foot[:-1], R_foot[1:])
            rolled = np.cross(turns, self._config.robot.foot_radius * self._plan.normal)
        return pose
