"""The simulated robot: its legs, IMU, mass and standing pose."""

from dataclasses import dataclass

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError, suggest
from inekf_ros.kinematics.build import axle, foot_shape
from inekf_ros.kinematics.description import robot_urdf
from inekf_ros.kinematics.urdf import Model, parse_urdf, transform
from inekf_ros.markup import parse_xml
from inekf_ros.sim.chain import Chain
from inekf_ros.sim.curves import X, Z
from inekf_ros.sim.robot_errors import RobotErrors

_INITIAL_GUESSES = 200  # random starts of the inverse kinematics for the standing pose
_DEFAULT_MASS = 15.0  # kg, for a URDF without inertias; about a Go2's
_HEIGHT_WITHOUT_LEGS = 0.5  # m
_NO_ERRORS = RobotErrors()


@dataclass(frozen=True, eq=False)
class Leg:
    name: str
    chain: Chain
    free: list[int]  # the joints that place the foot
    spring: int | None  # the passive spring joint, if the leg has one
    wheel: int | None  # the wheel's joint, likewise
    stance: np.ndarray  # the foot's position in the base frame, when standing
    # Pairs of a direction in the foot, and in the base when standing.
    axes: list[tuple[np.ndarray, np.ndarray]]


class Robot:
    def __init__(self, config: Config, urdf: str | None, errors: RobotErrors = _NO_ERRORS) -> None:
        self.config = config = errors.true_config(config)
        robot, imu = config.robot, config.imu
        urdf = robot_urdf(robot, urdf)
        if urdf is None and robot.feet:
            raise InekfError("The simulator needs a model of the legs. Set robot.urdf.")
        model = parse_urdf(urdf) if urdf else Model([robot.base_frame], [])
        self.model = model = errors.true_model(model)
        imu_link = imu.frame or robot.base_frame
        model.require_link(robot.base_frame, "robot.base_frame")
        model.require_link(imu_link, "imu.frame")
        for foot in robot.feet:
            model.require_link(foot, "robot.feet")

        movable = ("revolute", "continuous", "prismatic")
        self._joints = [
            j for j in model.joints.values() if j.type in movable and j.source == j.name
        ]
        self.joint_names = names = tuple(joint.name for joint in self._joints)
        self.is_revolute = np.array([joint.type != "prismatic" for joint in self._joints], bool)
        self._limits = np.array([(j.lower, j.upper) for j in self._joints]).reshape(-1, 2).T
        self._limits[:, self._limits[0] >= self._limits[1]] = [[-np.inf], [np.inf]]
        self.standing = np.clip(0.0, *self._limits)
        self.mass = _mass(urdf) if urdf else _DEFAULT_MASS
        self.shape = foot_shape(robot, model)
        self.imu = Chain(model, robot.base_frame, imu_link, transform(imu.xyz, imu.rpy), names)

        T_link_foot = transform(robot.foot_offset)
        chains = [Chain(model, robot.base_frame, foot, T_link_foot, names) for foot in robot.feet]
        used = [column for chain in (self.imu, *chains) for column in chain.columns]
        self.waist = sorted({*self.imu.columns, *(c for c in used if used.count(c) > 1)})
        self.legs = self._stand(config, chains)
        self.height = -self.legs[0].stance[2] if self.legs else _HEIGHT_WITHOUT_LEGS

    def _stand(self, config: Config, chains: list[Chain]) -> list[Leg]:
        guesses = [self._guesses(chain) for chain in chains]
        # Bipeds walk on straighter legs.
        bent = 0.9 if len(chains) <= 2 else 0.7
        places = [self._stance(chain, q, bent) for chain, q in zip(chains, guesses, strict=True)]
        legs = []
        for index, (chain, q, place) in enumerate(zip(chains, guesses, places, strict=True)):
            foot = config.robot.feet[index]
            stance = np.array([*place[:2], max(other[2] for other in places)])
            spring, wheel = self._spring(config, index, chain), self._wheel(foot)
            free = [c for c in chain.columns if c not in (*self.waist, spring, wheel)]
            held = [column for column in chain.columns if column not in free]
            q[:, held] = self.standing[held]
            options = self._sole_axes(config, chain)
            poses = [self._best_pose(chain, q.copy(), free, stance, axes) for axes in options]
            best = int(np.argmin([cost for cost, _ in poses]))
            if np.isinf(poses[best][0]) or stance[2] >= 0:
                raise InekfError(
                    f"The simulator finds no way to stand on '{foot}'. Check robot.feet, "
                    "robot.foot_shape and robot.foot_axis, and that the base's z points up."
                )
            self.standing[free] = poses[best][1]
            legs.append(Leg(foot, chain, free, spring, wheel, stance, options[best]))
        return legs

    def _guesses(self, chain: Chain) -> np.ndarray:
        """Random poses within the joint limits. All legs use the same seed, so they stand alike."""
        lower, upper = np.clip(self._limits[:, chain.columns], -np.pi, np.pi)
        q = np.tile(self.standing, (_INITIAL_GUESSES, 1))
        q[:, chain.columns] = np.random.default_rng(0).uniform(
            lower, upper, (_INITIAL_GUESSES, len(lower))
        )
        q[:, self.waist] = self.standing[self.waist]
        return q

    def _stance(self, chain: Chain, guesses: np.ndarray, bent: float) -> np.ndarray:
        """The foot's standing position: as in the zero pose, but with a bent leg."""
        hip = chain.first_joint_position
        feet = chain.pose(np.vstack([0 * self.standing, guesses])).p - hip
        zero, depth = feet[0], -feet[:, 2].min()
        if -zero[2] < 0.6 * depth:  # the leg sticks out sideways, as an insect's does
            return hip + np.array([*(0.6 * zero[:2]), -0.5 * depth])
        return hip + np.array([*zero[:2], -bent * (-zero[2] if -zero[2] > 0.9 * depth else depth)])

    def _spring(self, config: Config, index: int, chain: Chain) -> int | None:
        if len(config.contacts.springs) == len(config.robot.feet):
            name = config.contacts.springs[index]
            leg = [self.joint_names[column] for column in chain.columns]
            if name not in leg:
                raise InekfError(
                    f"contacts.springs: '{name}' is not in its leg. {suggest(name, leg)}"
                )
            return self.joint_names.index(name)
        passive = [column for column in chain.columns if self._joints[column].passive]
        # Some exporters write effort 0 on every joint.
        return passive[0] if 0 < len(passive) < len(chain.columns) else None

    def _wheel(self, foot: str) -> int | None:
        if self.shape != "wheel":
            return None
        if not (joint := axle(self.model, foot)):
            raise InekfError(
                f"robot.foot_shape is wheel, but '{foot}' is not the child link of a continuous "
                "joint. List the wheels' links in robot.feet."
            )
        return self.joint_names.index(joint.source)

    def _sole_axes(self, config: Config, chain: Chain) -> list[list[tuple[np.ndarray, np.ndarray]]]:
        """The candidate orientations of the foot on the ground, since `foot_axis` has no sign."""
        if self.shape not in ("flat", "line"):
            return [[]]
        axis = np.array(config.robot.foot_axis or (Z if self.shape == "flat" else X))
        axis = axis / np.linalg.norm(axis)
        if self.shape == "line":
            return [[(axis, X)], [(-axis, X)]]
        ahead = chain.pose(self.standing[None]).R[0, 0]
        ahead = ahead - axis * (axis @ ahead)
        return [[(up, Z), (ahead / (np.linalg.norm(ahead) or 1.0), X)] for up in (axis, -axis)]

    def _best_pose(
        self,
        chain: Chain,
        q: np.ndarray,
        free: list[int],
        stance: np.ndarray,
        axes: list[tuple[np.ndarray, np.ndarray]],
    ) -> tuple[float, np.ndarray]:
        """The cost and angles of the solution nearest the middle of the joint limits."""
        _, residual = chain.solve_ik(q, free, stance, axes)
        lower, upper = self._limits[:, free]
        middle = np.clip([lower, upper], -np.pi, np.pi).mean(axis=0)
        beyond = np.abs(q[:, free] - np.clip(q[:, free], lower, upper)).sum(axis=1)
        cost = ((q[:, free] - middle) ** 2).sum(axis=1) + 100 * beyond
        cost[~(residual < 1e-6)] = np.inf
        return cost.min(), q[cost.argmin(), free]


def _mass(urdf: str) -> float:
    masses = parse_xml(urdf).findall("link/inertial/mass")
    try:
        return sum(float(mass.get("value", 0)) for mass in masses) or _DEFAULT_MASS
    except ValueError as error:
        raise InekfError(f"The URDF has a bad <mass>: {error}. Write a number.") from None
