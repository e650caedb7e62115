"""The simulator against Pinocchio, a plain strapdown integrator and the laws of motion."""

import math

import numpy as np
import pinocchio as pin
import pytest
from scipy.spatial.transform import Rotation

from inekf_ros.config.loading import load_config
from inekf_ros.errors import InekfError
from inekf_ros.files import read_urdf
from inekf_ros.sim.walk import Gait, Ground, Sensors, Simulation, simulate

DT = 1 / 500
UP = np.array([0.0, 0.0, 1.0])
POINT_FEET = {"robot.foot_radius": 0}
FLAT_FEET = {"robot.foot_shape": "flat"}


def limb(name, parent, joints):
    """URDF for joints given as (type, xyz, axis, more XML). The last link is called ``name``."""
    xml = ""
    for index, (kind, xyz, axis, more) in enumerate(joints):
        child = name if index == len(joints) - 1 else f"{name}{index}"
        xml += f"""<link name="{child}"/><joint name="{child}_joint" type="{kind}">
            <parent link="{parent}"/><child link="{child}"/><origin xyz="{xyz}"/>
            <axis xyz="{axis}"/><limit lower="-2" upper="2" effort="9" velocity="9"/>
            {more}</joint>"""
        parent = child
    return xml


def robot(*limbs):
    return f'<robot name="test"><link name="base_link"/>{"".join(limbs)}</robot>'


def hinges(*joints):
    return [("revolute", xyz, axis, "") for xyz, axis in joints]


X, Y, Z = "1 0 0", "0 1 0", "0 0 1"
SHIN = [("0 0 0", X), ("0 0 0", Y), ("0 0 -0.4", Y), ("0 0 -0.4", Y), ("0 0 0", X)]
HUMANOID = robot(
    limb("left", "base_link", hinges(("0 0.1 -0.1", Z), *SHIN)),
    limb("right", "base_link", hinges(("0 -0.1 -0.1", Z), *SHIN)),
    limb("chest", "base_link", hinges(("0 0 0.1", Z), ("0 0 0.1", Y))),
)
HUMANOID_KEYS = {"robot.feet": ["left", "right"], "imu.frame": "chest", **FLAT_FEET}
INSECT_FEET = {f"leg{x}{y}_": (x, y) for x in (-1, 0, 1) for y in (-1, 1)}
INSECT = robot(
    *(
        limb(name, "base_link", [*hinges((f"{x * 0.2} {y * 0.1} 0", Z), (out, X), (out, X)), tip])
        for name, (x, y) in INSECT_FEET.items()
        for out in [f"0 {y * 0.1} 0"]
        for tip in [("fixed", f"0 {y * 0.2} 0", X, "")]
    )
)
TELESCOPE = [
    *hinges(("0 0 0", X), ("0 0 0", Y)),
    ("prismatic", "0 0 -0.3", Z, ""),
    ("prismatic", "0 0 -0.3", Z, '<mimic joint="foot2_joint" multiplier="0.5" offset="0.01"/>'),
]
HOPPER = robot(
    limb("foot", "base_link", TELESCOPE).replace('r="-2" upper="2"', 'r="-0.2" upper="0.2"')
)


class Oracle:
    """The world poses of a walk's links, computed by Pinocchio."""

    def __init__(self, config, walk, urdf=None):
        urdf = urdf or read_urdf(config.robot.urdf or config.robot.fallback_urdf)
        self.model = pin.buildModelFromXML(urdf.replace('"continuous"', '"revolute"'))
        self.data, self.config, self.walk = self.model.createData(), config, walk
        columns = dict(zip(walk.joint_names, walk.positions.T, strict=True))
        if "<mimic" in urdf:
            columns["foot_joint"] = 0.5 * columns["foot2_joint"] + 0.01
        self.q = np.array([columns[name] for name in self.model.names[1:]]).T
        self.R_base = Rotation.from_quat(walk.quat_xyzw).as_matrix()

    def pose(self, link, offset=(0, 0, 0)):
        ids = [self.model.getFrameId(n, pin.BODY) for n in (self.config.robot.base_frame, link)]
        T = []
        for q in self.q:
            pin.framesForwardKinematics(self.model, self.data, q)
            T.append((self.data.oMf[ids[0]].inverse() * self.data.oMf[ids[1]]).homogeneous)
        T = np.array(T)
        in_base = T[:, :3] @ [*offset, 1]
        position = self.walk.position + np.einsum("nij,nj->ni", self.R_base, in_base)
        return self.R_base @ T[:, :3, :3], position

    def stances(self):
        """The foot's attitudes and positions through each stance."""
        robot = self.config.robot
        for foot, planted in zip(robot.feet, self.walk.planted.T, strict=True):
            R, p = self.pose(foot, robot.foot_offset)
            for rows in np.split(np.arange(len(p)), np.flatnonzero(np.diff(planted)) + 1):
                if planted[rows[0]] and len(rows) > 1:
                    yield R[rows], p[rows]


def walked(*sources, urdf=None, duration=3, **options):
    config = load_config(*sources)
    return Oracle(config, Simulation(config, urdf, duration=duration, **options).exact, urdf)


def assert_feet_stay_planted(oracle, normal=UP):
    """The contact point of each stance foot does not move."""
    robot, stances = oracle.config.robot, list(oracle.stances())
    assert len(stances) > 2 * len(robot.feet)
    for R, p in stances:
        turns = Rotation.from_matrix(R[1:] @ R[:-1].transpose(0, 2, 1)).as_rotvec()
        slid = np.diff(p, axis=0) + np.cross(turns, -robot.foot_radius * normal)
        assert np.abs(slid.cumsum(axis=0)).max() < 1e-5
        assert p @ normal == pytest.approx(robot.foot_radius, abs=1e-6)
        if robot.foot_shape == "flat":
            assert np.abs(turns).max() < 1e-6
            assert R[0] @ UP == pytest.approx(normal, abs=1e-6)
        if robot.foot_shape == "line":
            assert np.ptp(R @ robot.foot_axis, axis=0).max() < 1e-6
            assert R[0] @ robot.foot_axis @ normal == pytest.approx(0, abs=1e-6)


def assert_imu_integrates_to_truth(oracle, tolerance=2e-4):
    imu, walk = oracle.config.imu, oracle.walk
    R_link, truth = oracle.pose(imu.frame or oracle.config.robot.base_frame, imu.xyz)
    R_truth = R_link @ Rotation.from_euler("xyz", imu.rpy).as_matrix()
    R, p, v = R_truth[2], truth[2], np.array([1, -8, 0, 8, -1]) @ truth[:5] / (12 * DT)
    half_turns = Rotation.from_rotvec(walk.gyroscope[3:] * DT / 2).as_matrix()
    for half_turn, force in zip(half_turns, walk.accelerometer[3:], strict=True):
        a = R @ half_turn @ force - 9.81 * UP
        R, p, v = R @ half_turn @ half_turn, p + v * DT + a * DT**2 / 2, v + a * DT
    assert np.abs(R - R_truth[-1]).max() < 1e-5
    assert np.abs(p - truth[-1]).max() < tolerance


EXTRINSICS = {"imu.xyz": [0.2, -0.1, 0.05], "imu.rpy": [2.0, -0.5, 1.0]}
WALKS = {
    "cassie": (["cassie"], {}),
    "cassie dropped": (["cassie"], {"gait": Gait(drop=0.1, tilt=(0.1, -0.1), start=0)}),
    "go2 turning": (["go2", EXTRINSICS], {"gait": Gait(turn_rate=0.8, start=-2)}),
    "go2 flying": (["go2"], {"gait": Gait(duty=0.35, speed=1.0)}),
    "go2 on points": (["go2", POINT_FEET], {"gait": Gait(start=0.2, stop=2.7, sway=0.1)}),
    "humanoid": ([HUMANOID_KEYS, EXTRINSICS], {"urdf": HUMANOID}),
    "base above the waist": (
        [HUMANOID_KEYS, {"robot.base_frame": "chest", "imu.frame": "base_link"}],
        {"urdf": HUMANOID},
    ),
    "insect": ([{"robot.feet": list(INSECT_FEET)}], {"urdf": INSECT, "gait": Gait(speed=0.2)}),
    "hopper": ([{"robot.feet": "foot"}], {"urdf": HOPPER}),
}


@pytest.mark.parametrize("name", WALKS)
def test_stance_feet_stay_fixed_and_the_imu_integrates_to_the_truth(name):
    oracle = walked(*WALKS[name][0], **WALKS[name][1])
    assert_feet_stay_planted(oracle)
    assert_imu_integrates_to_truth(oracle)


@pytest.mark.parametrize("name", ["cassie", "go1", "go2", "g1", "h1", "anymal_c", "icub"])
def test_published_robots_walk_up_a_ramp(data, name):
    oracle = walked(name, {"robot.urdf": data / f"robots/{name}.urdf"}, ground=Ground(slope=0.05))
    assert_feet_stay_planted(oracle, normal=np.array([-math.sin(0.05), 0, math.cos(0.05)]))
    assert_imu_integrates_to_truth(oracle)
    assert (oracle.model.lowerPositionLimit <= oracle.q[0]).all()
    assert (oracle.q[0] <= oracle.model.upperPositionLimit).all()


@pytest.mark.parametrize("name", ["cassie", "go2"])
def test_built_in_urdfs_match_the_published_ones(data, name):
    own = walked(name, duration=0.1)
    own.walk.positions[:] = np.random.default_rng(0).uniform(-2, 2, own.walk.positions.shape)
    urdfs = (None, read_urdf(data / f"robots/{name}.urdf"))
    own, published = (Oracle(own.config, own.walk, urdf) for urdf in urdfs)
    assert own.model.effortLimit == pytest.approx(published.model.effortLimit)
    for link in (frame.name for frame in own.model.frames if frame.type == pin.BODY):
        for mine, theirs in zip(own.pose(link), published.pose(link), strict=True):
            assert np.abs(mine - theirs).max() < 1e-9


def test_velocities_are_the_derivatives_of_the_truth():
    oracle = walked("go2", gait=Gait(start=0.2, turn_rate=0.5))
    walk, R = oracle.walk, Rotation.from_quat(oracle.walk.quat_xyzw)
    velocity = R[1:-1].inv().apply(walk.position[2:] - walk.position[:-2]) / (2 * DT)
    assert np.abs(velocity - walk.velocity[1:-1]).max() < 1e-4
    turning = (R[:-2].inv() * R[2:]).as_rotvec() / (2 * DT)
    assert np.abs(turning - walk.angular_velocity[1:-1]).max() < 1e-3
    moved = (walk.velocities[1:] + walk.velocities[:-1]).cumsum(axis=0) * DT / 2
    assert np.abs(walk.positions[0] + moved - walk.positions[1:]).max() < 2e-3
    assert walk.velocity[-500:, 0].mean() == pytest.approx(0.5, rel=0.01)


def test_it_stands_still_before_the_start_and_after_the_stop():
    walk = walked("cassie", duration=6, gait=Gait(start=1, stop=5)).walk
    for rows in (slice(0, 400), slice(2500, None)):
        assert walk.planted[rows].all()
        assert (
            np.abs(np.hstack([walk.velocity, walk.gyroscope, walk.velocities])[rows]).max() < 1e-6
        )
    assert walk.position[-1, 0] > 0.3


def test_it_sways_over_planted_feet():
    walk = walked("go2", gait=Gait(start=math.inf, sway=0.2, sway_start=0.5)).walk
    yaw = Rotation.from_quat(walk.quat_xyzw).as_euler("ZYX")[:, 0]
    assert walk.planted.all()
    assert not yaw[:250].any()
    assert yaw.max() == pytest.approx(0.2, rel=0.02)


def test_forces_carry_the_weight_and_flight_is_free_fall():
    walk = walked("go2", gait=Gait(duty=0.35, start=0.5)).walk
    lift = 16.1 * (np.diff(walk.position[:, 2], 2) / DT**2 + 9.81)
    assert np.abs(walk.forces.sum(axis=1)[1:-1] - lift).max() < 0.03 * 16.1 * 9.81
    assert not walk.forces[~walk.planted].any()
    assert (~walk.planted.any(axis=1)).mean() > 0.2


def test_efforts_balance_the_foot_forces():
    oracle = walked("go2", POINT_FEET, gait=Gait(start=-2), duration=0.5)
    model, walk = oracle.model, oracle.walk
    columns = [walk.joint_names.index(name) for name in model.names[1:]]
    for row in range(0, 250, 10):
        for index, foot in enumerate(oracle.config.robot.feet):
            frame, axes = model.getFrameId(foot), pin.LOCAL_WORLD_ALIGNED
            J = pin.computeFrameJacobian(model, oracle.data, oracle.q[row], frame, axes)[:3]
            force = oracle.R_base[row] @ np.linalg.pinv(J.T) @ -walk.efforts[row, columns]
            assert force[2] == pytest.approx(walk.forces[row, index], abs=1e-6)


def test_springs_deflect_under_load():
    walk = walked("cassie").walk
    spring = walk.positions[:, walk.joint_names.index("knee_to_shin_left")]
    assert not spring[~walk.planted[:, 0]].any()
    assert spring.min() == pytest.approx(-0.08, rel=0.15)


def test_steps_sinking_and_slips():
    ground = Ground(step_height=0.02, step_length=0.5, sink=0.006, slip=0.04, slip_every=2)
    oracle = walked("go2", POINT_FEET, gait=Gait(start=-2, turn_rate=0, period=0.5), ground=ground)
    whole = [p for _, p in oracle.stances() if len(p) >= 150]
    for p in whole:
        assert p[0, 2] == pytest.approx(0.02 * (max(p[0, 0], 0) // 0.5), abs=1e-4)
        assert p[0, 2] - p[-1, 2] == pytest.approx(0.006, abs=1e-4)
    assert {round(p[0, 0] - p[-1, 0], 4) for p in whole} == {0.0, 0.04}


def test_a_sole_pitches_about_its_heel_and_its_toe():
    oracle = walked(HUMANOID_KEYS, urdf=HUMANOID, gait=Gait(start=-3, heel_toe=0.2))
    R, p = max(oracle.stances(), key=lambda stance: len(stance[1]))
    pitch, half_length = -np.arcsin(R[:, 2, 0]), 0.1 * 0.82
    assert (pitch[0], pitch[-1]) == pytest.approx((-0.2, 0.2), abs=0.01)
    for side in (-1, 1):
        edge = (p + side * half_length * R[:, :, 0])[side * pitch > -1e-6]
        assert np.ptp(edge, axis=0).max() < 1e-5


def test_noise_matches_the_config():
    config = load_config("go2")
    simulation, imu = Simulation(config, duration=4), config.imu
    exact, walk = simulation.exact, simulation.measure(0)
    assert np.array_equal(walk.gyroscope, simulation.measure(0).gyroscope)
    assert not np.array_equal(walk.gyroscope, simulation.measure(1).gyroscope)
    assert np.std(walk.positions - exact.positions) == pytest.approx(
        config.joints.position_noise, rel=0.05
    )
    for sensor in ("gyroscope", "accelerometer"):
        bias = getattr(walk, f"{sensor}_bias")
        white = getattr(walk, sensor) - getattr(exact, sensor) - bias
        densities = (np.std(white) * DT**0.5, np.std(np.diff(bias, axis=0)) / DT**0.5)
        wanted = (getattr(imu, f"{sensor}_noise_density"), getattr(imu, f"{sensor}_random_walk"))
        assert densities == pytest.approx(wanted, rel=0.05)


def test_planted_feet_creep_at_the_configs_density():
    keys = {"contacts.slip_noise_density": 0.01, "joints.position_noise": 1e-7}
    config = load_config("go2", POINT_FEET, keys)
    walk = simulate(config, duration=2, sensors=Sensors(creep=True))
    moves = np.vstack([np.diff(p, axis=0) for _, p in Oracle(config, walk).stances()])
    assert moves.std(axis=0) / DT**0.5 == pytest.approx([0.01] * 3, rel=0.05)


def test_bad_flags_and_raw_counts():
    simulation = Simulation(
        load_config("go2", POINT_FEET), duration=2, gait=Gait(start=0.1, stop=1.9)
    )
    planted = simulation.exact.planted
    touchdowns = (planted[1:] & ~planted[:-1]).sum()
    early = simulation.measure(0, Sensors(early_flags=(0.04, 0.04))).contacts
    assert early[planted].all()
    assert early.sum() - planted.sum() == 20 * touchdowns
    walk = simulation.measure(0, Sensors(chatter=0.2, force_gain=3, force_offset=100))
    assert np.diff(walk.contacts, axis=0).sum() > 10 * touchdowns
    offsets = walk.forces - 3 * simulation.exact.forces
    assert offsets.std(axis=0).max() < 4 < np.ptp(offsets.mean(axis=0))


def test_a_robot_without_feet_needs_no_urdf():
    walk = simulate(load_config(), duration=1, rate=100)
    assert (walk.gyroscope.shape, walk.contacts.shape) == ((100, 3), (100, 0))


@pytest.mark.parametrize(
    ("sources", "gait", "message"),
    [
        (["go2"], {"speed": 9, "start": -2}, "cannot reach"),
        (["go2", FLAT_FEET], {}, "no way to stand"),
        (["go2", {"robot.feet": "base"}], {}, "no way to stand"),
        (["go2", {"robot.feet": "FL_fot"}], {}, "Did you mean 'FL_foot'"),
        (["go2"], {"duty": 1.5}, "duty"),
        (["go2"], {"period": 1e-9}, "period"),
        (["go1"], {}, "Set robot.urdf"),
    ],
)
def test_an_impossible_walk_raises_an_error_with_its_cause(sources, gait, message):
    with pytest.raises(InekfError, match=message):
        simulate(load_config(*sources), duration=0.5, gait=Gait(**gait))
