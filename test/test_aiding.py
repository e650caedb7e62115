"""Each aiding sensor, on simulated walks whose truth is exact."""

import subprocess
import sys

import aided
import numpy as np
import pymap3d
import pytest
import simulated
from scipy.spatial.transform import Rotation

from inekf_ros import Estimator, InekfError, load_config
from inekf_ros.aiding.gps import Datum
from inekf_ros.aiding.validation import measured_axes
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.estimator.estimate import STATUS
from inekf_ros.monitor.status import DEGRADED, TRACKING

R_MAP, T_MAP = Rotation.from_euler("z", 130, degrees=True), np.array([40.0, -7.0, 3.0])
EXTRINSICS = {"xyz": (0.3, -0.2, 0.4), "rpy": (0.4, -1.0, 2.0)}
FIELD = np.array([0.0, 20e-6, -45e-6])
LANDMARKS = np.random.default_rng(1).uniform([-2, -4, 0], [8, 6, 2], (30, 3))
NO_LEGS = {"robot.feet": []}


class Scene:
    """A walk in a map, and what a sensor at EXTRINSICS measures of it."""

    def __init__(self, duration=12.0):
        self.log, self.rng = (
            simulated.walk("go2", duration=duration, rate=200),
            np.random.default_rng(0),
        )
        truth = self.log.truth
        self.stamp_ns, self.t = truth.stamp_ns, self.log.t
        self.R_base = R_MAP * Rotation.from_quat(truth.quat_xyzw)
        self.base = R_MAP.apply(truth.position) + T_MAP
        self.R = self.R_base * Rotation.from_euler("xyz", EXTRINSICS["rpy"])
        self.position = self.base + self.R_base.apply(EXTRINSICS["xyz"])

    def calls(self, name, every, *series):
        rows = zip(self.stamp_ns.tolist(), *series, strict=True)
        return [(f"add_{name}", row) for row in list(rows)[::every]]

    def noisy(self, values, sigma):
        return values + self.rng.normal(0, sigma, np.shape(values))

    def gps(self, error=0.0):
        return aided.gps_calls(self.stamp_ns, self.noisy(self.position, 0.05) + error, 0.05)[::40]

    def magnetometer(self, field=FIELD, hard_iron=0.0):
        sensed = self.noisy(self.R.inv().apply(field), 3e-7) + hard_iron
        return self.calls("magnetometer", 4, sensed)

    def external_pose(self, error=0.0, frame=None):
        frame = frame or Rotation.identity()
        position = frame.apply(self.noisy(self.position, 0.005) + error)
        return self.calls("external_pose", 20, position, (frame * self.R).as_quat())

    def external_velocity(self, error=0.0):
        velocity = self.R.inv().apply(np.gradient(self.position, self.t, axis=0))
        return self.calls("external_velocity", 10, self.noisy(velocity, 0.02) + error)

    def landmarks(self, error=0.0):
        positions, calls = R_MAP.apply(LANDMARKS) + T_MAP, []
        for k in range(0, len(self.t), 20):
            offsets = positions - (self.position + error)[k]
            ids = np.argsort(np.linalg.norm(offsets, axis=1))[:5]
            points = self.noisy(self.R[k].inv().apply(offsets[ids]), 0.01)
            calls.append(("add_landmarks", (int(self.stamp_ns[k]), ids, points)))
        return calls

    def config(self, aiding, keys=()):
        groups = {method[4:]: {"topic": "on", **EXTRINSICS} for method, _ in aiding}
        return self.log.configured(groups | {"gps.origin": aided.HOME} | dict(keys)).config

    def run(self, aiding, keys=(), late=0.0):
        return aided.run(self.config(aiding, keys), aided.merged(self.log.calls(), aiding, late))

    def between(self, start, end, value):
        return np.outer((self.t >= start) & (self.t < end), value)

    def errors(self, estimates, since=6.0):
        """The largest errors in the map, in metres and degrees."""
        rows = np.flatnonzero(self.t > since)
        ours = rows - len(self.t)
        rotations = Rotation.from_quat(estimates.map_quat_xyzw[ours]) * self.R_base[rows].inv()
        distance = np.linalg.norm(estimates.map_position[ours] - self.base[rows], axis=1)
        return distance.max(), np.degrees(rotations.magnitude().max())


@pytest.fixture
def scene():
    return Scene()


@pytest.fixture
def known(tmp_path):
    rows = np.c_[np.arange(len(LANDMARKS)), R_MAP.apply(LANDMARKS) + T_MAP]
    np.savetxt(tmp_path / "map.csv", rows, "%.9g", ",", header="id,x,y,z", comments="")
    return {"landmarks.map": tmp_path / "map.csv"}


def codes(estimator):
    return [finding.code for finding in estimator.findings]


@pytest.mark.parametrize("legs", [{}, NO_LEGS], ids=["legs", "no legs"])
@pytest.mark.parametrize("sensor", ["gps", "external_pose", "landmarks"])
def test_an_absolute_sensor_localises_in_the_map_despite_outliers(scene, known, sensor, legs):
    aiding = getattr(scene, sensor)(scene.between(7.0, 7.3, [9.0, -6.0, 4.0]))
    if sensor == "gps" and legs:  # at a steady speed, GPS and an IMU cannot observe the heading
        aiding += scene.magnetometer()
    estimates, estimator = scene.run(aiding, known | legs, late=0.1)
    distance, angle = scene.errors(estimates, since=8.0)
    assert distance < 0.2 and angle < 3.0
    assert aided.largest_step(estimates) < 0.02
    assert estimator.health()[f"{sensor}_rejected"] >= 2 and not codes(estimator)


@pytest.mark.parametrize("legs", [{}, NO_LEGS], ids=["legs", "no legs"])
@pytest.mark.parametrize("sensor", ["gps", "external_pose", "landmarks"])
def test_a_lasting_jump_moves_the_map_and_not_odom(known, sensor, legs):
    scene, jump = Scene(20.0), np.array([20.0, 5.0, 0.0])
    aiding = getattr(scene, sensor)(scene.between(7.0, 99.0, jump))
    estimates, estimator = scene.run(aiding, known | legs)
    assert np.linalg.norm(estimates.map_position[-1] - scene.base[-1] - jump) < 0.8
    assert aided.largest_step(estimates) < 0.02
    assert codes(estimator) == ["aiding-rejected"]


@pytest.mark.parametrize("sensor", ["gps", "external_pose", "landmarks", "external_velocity"])
def test_a_sensor_that_freezes_does_not_override_the_legs(known, sensor):
    scene = Scene(20.0)
    aiding = getattr(scene, sensor)(scene.between(7.0, 99.0, [4.0, 1.0, 0.0]))
    first = next(k for k, call in enumerate(aiding) if call[1][0] > scene.stamp_ns[1420])
    aiding[first:] = [(name, (at, *aiding[first][1][1:])) for name, (at, *_) in aiding[first:]]
    estimates, estimator = scene.run(aiding, known)
    assert scene.log.errors(estimates).ate_m < 0.05
    assert sensor == "external_velocity" or scene.errors(estimates)[0] < 0.6
    assert estimator.health()[f"{sensor}_recoveries"] == 0
    assert codes(estimator) == ["aiding-rejected"]
    assert estimates.rows[[1200, -1], STATUS].tolist() == [TRACKING, DEGRADED]


def test_without_feet_a_wrong_velocity_does_not_override_a_pose(scene):
    aiding = scene.external_pose() + scene.external_velocity(scene.between(5, 99, [2, 0, 0]))
    estimates, estimator = scene.run(aiding, NO_LEGS)
    assert scene.errors(estimates)[0] < 0.05 and scene.log.errors(estimates).ate_m < 0.1
    assert estimator.health()["external_velocity_recoveries"] == 0


def test_an_outlier_as_the_first_fix_is_soon_replaced(scene):
    estimates, estimator = scene.run(scene.gps(scene.between(0.0, 0.1, [15.0, 0.0, 0.0])))
    assert np.linalg.norm(estimates.map_position[400] - scene.base[460]) < 1.0
    assert scene.errors(estimates)[0] < 0.15 and not codes(estimator)


def test_the_covariance_in_odom_includes_the_drift_that_the_map_reveals(scene):
    # As if the feet slid on every step, by more than the drift that the filter would estimate.
    stretch = 0.05 * (scene.base - scene.base[0])
    estimates, _ = scene.run(scene.external_pose(stretch), simulated.CALIBRATED)
    moved = np.linalg.norm(estimates.map_position[-1] - estimates.map_position[200])
    error = moved - np.linalg.norm(estimates.position[-1] - estimates.position[200])
    assert 0.1 < error < 1.5 * np.sqrt(np.trace(estimates.pose_covariance[-1, :3, :3]))


def test_an_external_frame_need_not_be_gravity_aligned(scene):
    frame = Rotation.from_euler("xyz", [1.5, 0.3, -2.0])
    estimates, _ = scene.run(scene.external_pose(frame=frame))
    assert np.linalg.norm(estimates.map_position[-1] - frame.apply(scene.base[-1])) < 0.02


def test_positions_with_no_orientation_make_the_heading_observable(scene):
    variances = [1e-4] * 3 + [1e308] * 3
    aiding = [(name, (t, p, [0, 0, 0, 1], variances)) for name, (t, p, _) in scene.external_pose()]
    distance, angle = scene.errors(scene.run(aiding)[0])
    assert distance < 0.05 and angle < 2.0


def test_gps_overrides_a_magnetometer_that_is_wrong():
    scene = Scene(20.0)
    aiding = scene.gps() + scene.magnetometer(Rotation.from_euler("z", 1.5).apply(FIELD))
    distance, angle = scene.errors(scene.run(aiding)[0], since=17.0)
    assert distance < 0.2 and angle < 5.0


def test_a_body_that_moves_sideways_gets_no_non_holonomic_constraint():
    stamp_ns, rng = np.arange(1, 4000) * 10**7, np.random.default_rng(0)
    t = stamp_ns * 1e-9
    position = np.c_[2 * np.sin(t), 3 * t + np.sin(1.5 * t), 0 * t]
    force = np.c_[-2 * np.sin(t), -2.25 * np.sin(1.5 * t), 9.81 + 0 * t]
    calls = aided.imu_calls(stamp_ns, rng.normal(0, 1e-3, force.shape), rng.normal(force, 0.02))
    fixes = aided.gps_calls(stamp_ns, rng.normal(R_MAP.apply(position), 0.1), 0.1)[:3400:20]
    config = load_config({"gps": {"topic": "fix", "origin": aided.HOME}})
    estimates, _ = aided.run(config, aided.merged(calls, fixes))
    assert np.linalg.norm(estimates.map_position[-1] - R_MAP.apply(position[-1])) < 3.0


def test_the_magnetometer_gives_true_north_and_ignores_a_disturbance(scene):
    field, hard_iron = Rotation.from_euler("z", -0.2).apply(FIELD), (3e-5, -1e-5, 2e-5)
    keys = {"magnetometer.declination": 0.2, "magnetometer.hard_iron": hard_iron}
    for disturbance in ([0, 0, 0], [40e-6, 0, 20e-6], [12e-6, -6e-6, 0]):
        aiding = scene.magnetometer(field + scene.between(5.0, 11.0, disturbance), hard_iron)
        assert scene.errors(scene.run(aiding, keys)[0], since=3.0)[1] < 1.5


def test_a_velocity_corrects_odom_and_the_filter_recovers_from_a_wrong_one(scene):
    alone = scene.run([], NO_LEGS)[0]
    estimates, _ = scene.run(scene.external_velocity(scene.between(5, 5.2, [3, 0, 0])), NO_LEGS)
    assert scene.log.errors(estimates).ate_m < 0.1 < 0.5 < scene.log.errors(alone).ate_m
    assert np.isnan(estimates.map_position).all()
    aiding = scene.external_velocity(scene.between(0, 5, [5, 0, 0]))
    estimates, estimator = scene.run(aiding, NO_LEGS)
    assert abs(estimates.velocity[-200:, 0].mean() - 0.5) < 0.1
    assert codes(estimator) == ["aiding-rejected"]


def test_unknown_landmarks_are_mapped_in_a_bounded_state(scene):
    estimates, estimator = scene.run(scene.landmarks(), NO_LEGS | {"landmarks.limit": 6})
    mapped = estimator.landmarks()
    assert len(mapped) > 6 and len(estimator.covariance()) == 3 * (5 + 6)
    points, true = np.array([*mapped.values()]), LANDMARKS[list(mapped)]
    distances = [np.linalg.norm(p[:, None] - p, axis=2) for p in (points, true)]
    assert np.abs(distances[0] - distances[1]).max() < 0.06
    assert scene.log.errors(estimates).ate_m < 0.03


def all_sensors(scene):
    sensors = scene.gps, scene.magnetometer, scene.external_pose, scene.external_velocity
    calls = [call for sensor in (*sensors, scene.landmarks) for call in sensor()]
    last_ns = scene.stamp_ns[-1] - 800_000_000
    return [
        (method, (stamp + 1_234_567, *rest)) for method, (stamp, *rest) in calls if stamp < last_ns
    ]


@pytest.mark.parametrize("legs", [{}, NO_LEGS], ids=["legs", "no legs"])
def test_late_measurements_give_the_same_state_as_timely_ones(legs):
    scene = Scene(4.0)
    aiding = all_sensors(scene)
    expected, on_time = scene.run(aiding, legs)
    calls = scene.log.calls()
    calls = [(call[1][0], call) for call in calls]
    delays = {"add_gps": 0.5, "add_external_pose": 0.13, "add_landmarks": 0.3}
    calls += [(call[1][0] + round(1e9 * delays.get(call[0], 0.01)), call) for call in aiding]
    calls = [call for _, call in sorted(calls, key=lambda pair: pair[0])]
    estimates, late = aided.run(scene.config(aiding, legs), calls)
    assert np.array_equal(estimates.stamp_ns, expected.stamp_ns)
    np.testing.assert_allclose(estimates.rows[-1, 2:], expected.rows[-1, 2:], atol=1e-9)
    np.testing.assert_allclose(estimates.map_position[-1], expected.map_position[-1], atol=1e-9)
    assert late.health() == on_time.health()


def test_buffered_and_single_sample_processing_give_the_same_results():
    scene = Scene(4.0)
    aiding = scene.gps() + scene.external_velocity()
    expected, _ = scene.run(aiding, late=0.2)
    estimator, single = Estimator(scene.config(aiding)), []
    for method, arguments in aided.merged(scene.log.calls(), aiding, 0.2):
        if estimate := getattr(estimator, method.replace("queue", "add"))(*arguments):
            single.append([*estimate.position, *estimate.map_position])
    np.testing.assert_array_equal(single, np.c_[expected.position, expected.map_position])


def test_the_map_is_found_again_after_a_reset(scene):
    aiding = scene.external_pose()
    calls = aided.merged(scene.log.calls(), aiding, 0.2)
    calls.insert(len(calls) // 3, ("reset", ()))
    estimates, _ = aided.run(scene.config(aiding), calls)
    assert np.isnan(estimates.map_position[np.argmax(estimates.segment)]).all()
    assert scene.errors(estimates)[0] < 0.05


def test_late_or_non_finite_measurements_are_reported_and_change_nothing(scene):
    plain = scene.run([])[0]
    estimates, estimator = scene.run(scene.gps(), late=1.5)
    assert codes(estimator) == ["aiding-late"]
    np.testing.assert_allclose(estimates.position, plain.position, atol=1e-9)
    for value in (np.nan, np.inf, 1e308):
        aiding = scene.calls("external_velocity", 10, np.full((len(scene.t), 3), value))
        estimates, estimator = scene.run(aiding)
        assert codes(estimator) == ["aiding-unusable"]
        np.testing.assert_allclose(estimates.position, plain.position, atol=1e-9)


@pytest.mark.parametrize(
    ("values", "variances", "measured", "expected"),
    [
        ([1, 2, 3], [4, 0, np.nan], [1, 1, 1], [4, 9, 9]),
        ([1, 2, 3], [-1, 0, 0], [1, 1, 1], [9, 9, 9]),
        ([0, 0, 0], [-1, 0, 0], [0, 0, 0], []),
        ([1, 0, 0], [4, -1, -1], [1, 0, 0], [4]),
        ([1, 2, np.nan], [4, 1e308, 4], [1, 0, 0], [4]),
    ],
)
def test_covariances_follow_the_conventions_of_drivers(values, variances, measured, expected):
    kept, N = measured_axes(np.array(values, float), np.diag(variances).astype(float), 3.0)
    assert kept.tolist() == measured and N.diagonal()[kept].tolist() == expected


def test_east_north_up_is_that_of_pymap3d():
    for origin in (aided.HOME, (-33.9, 179.999, 5.0), (89.9, 10.0, 0.0)):
        position = pymap3d.enu2geodetic(3000.0, -2000.0, 40.0, *origin)
        assert np.allclose(Datum(origin).east_north_up(*position), [3000, -2000, 40], atol=1e-4)


def test_a_first_fix_on_another_continent_is_replaced_as_the_datum():
    datum = Datum(None)
    for position in [(0.1, 0.1, 0.0)] + [aided.HOME] * 3:
        datum.east_north_up(*position)
    assert datum.origin == aided.HOME


@pytest.mark.parametrize("topic", ["imu.topic", "gps.topic", "external_velocity.topic"])
def test_an_imu_on_a_desk_keeps_its_attitude(topic):
    """With no aiding, with GPS that has no fix, and with wheels at rest."""
    rng, stamp_ns = np.random.default_rng(0), np.arange(1, 6000) * 10**7
    force = Rotation.from_euler("x", 0.3).inv().apply([0, 0, 9.81])
    readings = rng.normal([0.003, -0.002, 0.004, *force], [6e-4] * 3 + [0.014] * 3, (5999, 6))
    calls = aided.imu_calls(stamp_ns, readings[:, :3], readings[:, 3:])
    if topic == "external_velocity.topic":
        wheels = [("add_external_velocity", (t, (0, 0, 0))) for t in stamp_ns[::10].tolist()]
        calls = aided.merged(calls, wheels)
    estimates, _ = aided.run(load_config("vn100", {topic: "on"}), calls)
    rotations = Rotation.from_quat(estimates.quat_xyzw[300:])
    assert np.degrees((rotations * rotations[0].inv()).magnitude().max()) < 0.3
    assert np.abs(estimates.position).max() < 0.1


def test_invalid_input_raises_an_error_with_its_cause(tmp_path):
    estimator = BufferedEstimator(load_config({"external_velocity.topic": "on"}))
    (tmp_path / "map").write_text("1 0 0 0\n2 0 0\n")
    for attempt, words in (
        (lambda: estimator.add_gps(1, 0, 0, 0), "Set gps.topic"),
        (lambda: estimator.add_external_velocity(1.5, [0, 0, 0]), "integer nanoseconds"),
        (lambda: estimator.add_external_velocity(1, [0, 0]), "3 numbers, not 2"),
        (lambda: load_config({"gps.origin": [100, 0, 0]}), "not on the Earth"),
        (
            lambda: Estimator(load_config("go2", {"gps": {"topic": "a", "frame": "FL_foot"}})),
            "a joint",
        ),
        (
            lambda: Estimator(load_config({"landmarks": {"topic": "a", "map": tmp_path / "map"}})),
            "line 2",
        ),
    ):
        with pytest.raises(InekfError, match=words):
            attempt()


def test_without_aiding_none_of_it_is_imported():
    code = (
        "import sys, inekf_ros.offline.replay, inekf_ros as i; i.Estimator(i.load_config()); "
        "assert not [name for name in sys.modules if 'aid' in name and 'inekf' in name]"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
