"""Simulate a walk: first the exact motion, then the sensor readings."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError
from inekf_ros.lie.arrays import rotate, unrotate
from inekf_ros.sim.chain import TipPose
from inekf_ros.sim.curves import Z, small_rotation
from inekf_ros.sim.options import Gait, Ground, Sensors, require
from inekf_ros.sim.plan import Footsteps, Plan
from inekf_ros.sim.robot import Leg, Robot
from inekf_ros.sim.robot_errors import RobotErrors
from inekf_ros.sim.sensors import flags, force_counts, low_pass, mean_imu, random_walk, twist
from inekf_ros.sim.typical_errors import draw_errors
from inekf_ros.sim.wheels import DrivingPlan, rolling_angles, toward_centre

__all__ = [
    "Gait",
    "Ground",
    "RobotErrors",
    "Sensors",
    "Simulation",
    "Walk",
    "draw_errors",
    "simulate",
]

FIRST_STAMP_NS = 1_700_000_000 * 10**9

_GAIT, _GROUND, _SENSORS, _NO_ERRORS = Gait(), Ground(), Sensors(), RobotErrors()
_MAX_SAMPLES = 2_000_000  # each takes about 3 kB during the inverse kinematics
_SPRING_DEFLECTION = -0.08  # rad under the robot's whole weight, as on Cassie
_ROLLING_PASSES = 5  # each divides the error by about the shin's length over the foot's radius


@dataclass(frozen=True, eq=False)
class Walk:
    """Sensor readings and ground truth, with a row per sample. Feet are in `robot.feet` order."""

    stamp_ns: np.ndarray
    gyroscope: np.ndarray  # in the IMU frame, the mean over the interval that ends at the stamp
    accelerometer: np.ndarray
    joint_names: tuple[str, ...]
    positions: np.ndarray
    velocities: np.ndarray
    efforts: np.ndarray
    contacts: np.ndarray
    forces: np.ndarray  # vertical ground reaction force on each foot
    # Ground truth. The world's z = 0 is where the soles stand on level ground.
    position: np.ndarray
    quat_xyzw: np.ndarray
    velocity: np.ndarray  # in the base frame
    angular_velocity: np.ndarray  # in the base frame
    planted: np.ndarray  # whether each foot is really in stance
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
    errors: RobotErrors = _NO_ERRORS,
) -> Walk:
    """Simulate one walk with sensor noise, for ``duration`` seconds at ``rate`` Hz.

    ``urdf`` is XML text; without it, the config names the file. ``seed`` selects the noise. Raises
    `InekfError` if an option is out of range, or if the robot cannot perform the gait.
    """
    simulation = Simulation(
        config, urdf, duration=duration, rate=rate, gait=gait, ground=ground, errors=errors
    )
    return simulation.measure(seed, sensors)


class Simulation:
    """One motion of one robot.

    ``exact`` has the systematic errors but no noise; `measure` adds it.
    """

    def __init__(
        self,
        config: Config,
        urdf: str | None = None,
        *,
        duration: float = 10.0,
        rate: float = 500.0,
        gait: Gait = _GAIT,
        ground: Ground = _GROUND,
        errors: RobotErrors = _NO_ERRORS,
    ) -> None:
        require("rate", rate, 1, 100_000)
        require("duration", duration, 3 / rate, _MAX_SAMPLES / rate)
        self._robot = robot = Robot(config, urdf, errors)
        self._config, self._rate, self._errors = robot.config, rate, errors
        gravity = config.filter.gravity
        planner = DrivingPlan if robot.shape == "wheel" else Plan
        self._plan = plan = planner(robot, gait, ground, duration, gravity)
        edges_ns = np.round(np.arange(-1, round(duration * rate)) * 1e9 / rate).astype(np.int64)
        t = edges_ns[1:] / 1e9

        # The legs are solved for the times at which the joints are really sampled.
        self._t = t - errors.joint_latency - errors.clock_drift * t
        self._R, self._p = plan.trunk(self._t)
        self._feet = [plan.foot(steps, self._t) for steps in plan.steps]
        self._forces = self._ground_forces(self._t)
        self._true_angles = self._posture(self._t)
        joints = self._solve_joints(self._true_angles, np.zeros((len(robot.legs), len(t) - 1, 3)))

        t_contacts = t - errors.contact_latency - errors.clock_drift * t
        gyroscope, accelerometer = (
            low_pass(samples, errors.imu_cutoff_hz, rate)
            for samples in mean_imu(self._imu_pose, edges_ns / 1e9, gravity)
        )
        R, velocity, angular_velocity = twist(plan.trunk, t)
        self.exact = Walk(
            stamp_ns=FIRST_STAMP_NS + edges_ns[1:],
            gyroscope=gyroscope * errors.gyroscope_scale,
            accelerometer=accelerometer * errors.accelerometer_scale,
            joint_names=robot.joint_names,
            contacts=self._planted(t_contacts),
            forces=self._ground_forces(t_contacts)[:, :, 2].T,
            position=plan.trunk(t)[1] + self._config.robot.foot_radius / plan.normal[2] * Z,
            quat_xyzw=Rotation.from_matrix(R).as_quat(),
            velocity=velocity,
            angular_velocity=angular_velocity,
            planted=self._planted(t),
            gyroscope_bias=np.zeros_like(gyroscope),
            accelerometer_bias=np.zeros_like(gyroscope),
            **joints,
        )

    def measure(self, seed: int, sensors: Sensors = _SENSORS) -> Walk:
        """The walk with the sensor noise and biases that ``seed`` selects."""
        require("seed", seed, 0, np.inf)
        rng, walk, config = np.random.default_rng(seed), self.exact, self._config
        imu, shape, root_rate = config.imu, walk.gyroscope.shape, np.sqrt(self._rate)
        if sensors.creep:
            step = config.contacts.slip_noise_density / root_rate
            moves = rng.normal(0, step, (len(self._feet), len(self._t) - 1, 3))
            walk = replace(walk, **self._solve_joints(self._true_angles.copy(), moves))
        gyroscope_bias, accelerometer_bias = (
            config.filter.estimate_biases * random_walk(rng, shape, first, density / root_rate)
            for first, density in (
                (sensors.gyroscope_bias, imu.gyroscope_random_walk),
                (sensors.accelerometer_bias, imu.accelerometer_random_walk),
            )
        )
        gyroscope = rng.normal(walk.gyroscope, imu.gyroscope_noise_density * root_rate)
        accelerometer = rng.normal(walk.accelerometer, imu.accelerometer_noise_density * root_rate)
        positions = rng.normal(walk.positions, config.joints.position_noise)
        if sensors.wraps:
            wheels = [leg.wheel for leg in self._robot.legs if leg.wheel is not None]
            positions[:, wheels] = (positions[:, wheels] + np.pi) % (2 * np.pi) - np.pi
        return replace(
            walk,
            gyroscope=gyroscope + gyroscope_bias,
            accelerometer=accelerometer + accelerometer_bias,
            positions=positions,
            velocities=rng.normal(walk.velocities, sensors.velocity_noise),
            efforts=rng.normal(walk.efforts, sensors.effort_noise),
            forces=force_counts(rng, walk.forces, self._rate, sensors),
            contacts=flags(rng, walk.contacts, self._rate, sensors),
            gyroscope_bias=gyroscope_bias,
            accelerometer_bias=accelerometer_bias,
        )

    def _posture(self, t: np.ndarray) -> np.ndarray:
        q = np.tile(self._robot.standing, (len(t), 1))
        q[:, self._robot.waist] += self._plan.waist(t)
        return q

    def _imu_pose(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        R, p = self._plan.trunk(t)
        extrinsics = self._robot.imu.pose(self._posture(t))
        return R @ extrinsics.R, p + rotate(R, extrinsics.p)

    def _planted(self, t: np.ndarray) -> np.ndarray:
        return (
            np.array([steps.planted(t) for steps in self._plan.steps], bool).reshape(-1, len(t)).T
        )

    def _ground_forces(self, t: np.ndarray) -> np.ndarray:
        """Each foot's share of the force that accelerates the robot's whole mass with the base."""
        plan, h = self._plan, 1e-4
        before, now, after = (plan.trunk(times)[1] for times in (t - h, t, t + h))
        acceleration = (after - 2 * now + before) / h**2
        total = self._robot.mass * (acceleration + self._config.filter.gravity * Z)
        total[total[:, 2] < 0] = 0.0  # the ground cannot pull
        loads = np.array([steps.load(t) for steps in plan.steps]).reshape(-1, len(t))
        return (loads / np.maximum(loads.sum(axis=0), 1e-12))[:, :, None] * total

    def _solve_joints(self, q: np.ndarray, moves: np.ndarray) -> dict:
        """Solve for the true angles ``q`` in place, and return what the joints' sensors read.

        ``moves`` are the displacements of the stance feet from each sample to the next.
        """
        robot, config, errors = self._robot, self._config, self._errors
        efforts = np.zeros_like(q)
        for index, (leg, steps) in enumerate(zip(robot.legs, self._plan.steps, strict=True)):
            force = self._forces[index]
            if leg.spring is not None:
                weights = force[:, 2] / (robot.mass * config.filter.gravity)
                q[:, leg.spring] = robot.standing[leg.spring] + _SPRING_DEFLECTION * weights
            pose, up = self._place_foot(q, leg, steps, self._feet[index], moves[index])
            torque = np.cross(force, config.robot.foot_radius * up)
            efforts[:, leg.chain.columns] -= unrotate(pose.J_linear, unrotate(self._R, force))
            efforts[:, leg.chain.columns] -= unrotate(pose.J_angular, unrotate(self._R, torque))
        zeros = [errors.joint_zeros.get(name, 0.0) for name in robot.joint_names]
        positions = q + zeros + errors.joint_compliance * robot.is_revolute * efforts
        velocities = np.gradient(positions, self._t, axis=0, edge_order=2)
        return {"positions": positions, "velocities": velocities, "efforts": efforts}

    def _place_foot(
        self,
        q: np.ndarray,
        leg: Leg,
        steps: Footsteps,
        foot: tuple[np.ndarray, np.ndarray],
        moves: np.ndarray,
    ) -> tuple[TipPose, np.ndarray]:
        """Inverse kinematics of one leg, and the direction from its contact point to its foot.

        A sphere's rolling and a wheel's camber depend on the result, so it iterates.
        """
        R_sole, planned = foot
        axes = [(axis, unrotate(self._R, R_sole @ wanted)) for axis, wanted in leg.axes]
        radius, normal = self._config.robot.foot_radius, self._plan.normal
        rolled, up = np.zeros_like(moves), normal
        if leg.wheel is not None:
            q[:, leg.wheel] = 0.0
        for _ in range(_ROLLING_PASSES if self._robot.shape in ("sphere", "wheel") else 1):
            lowered = np.outer(radius * (1 - up @ normal), normal)
            target = planned + steps.creep(self._t, moves + rolled) - lowered
            pose, residual = leg.chain.solve_ik(
                q, leg.free, unrotate(self._R, target - self._p), axes
            )
            if not residual.max() < 1e-6:
                raise InekfError(
                    f"The simulated foot '{leg.name}' cannot reach its target at "
                    f"{self._t[np.argmax(~(residual < 1e-6))]:.2f} s. Reduce the speed, tilt, "
                    "sway or "
                    "creep, or choose a robot.foot_shape that the leg has enough joints for."
                )
            R_foot = self._R @ pose.R
            if leg.wheel is None:
                rolled = np.cross(small_rotation(R_foot[:-1], R_foot[1:]), radius * normal)
            else:
                axles = rotate(self._R, pose.J_angular[:, :, leg.chain.columns.index(leg.wheel)])
                up = toward_centre(axles, normal)
        if leg.wheel is not None:
            q[:, leg.wheel] = rolling_angles(R_foot, target, axles, normal, radius)
        return pose, up
