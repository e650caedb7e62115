"""Calibration finds errors that the simulator planted. The long runs are in the benchmark."""

from dataclasses import replace
from functools import cache

import calibration as benchmark
import logs
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from inekf_ros import InekfError, load_config
from inekf_ros.offline.calibrate import calibration as steps
from inekf_ros.offline.calibrate import description
from inekf_ros.offline.calibrate.refusals import CannotCalibrate
from inekf_ros.offline.trajectory import Trajectory
from inekf_ros.sim.walk import Gait, Ground, RobotErrors, draw_errors

GO2 = load_config("go2")
GAITS = Gait(speed=0.6, turn_rate=0.5, start=-1), Gait(speed=-0.3, turn_rate=-0.6, start=1.5)


def walks(config, errors, gaits=GAITS, seconds=5.0, rate=250, **options):
    return benchmark.simulated_walks(config, errors, 0, seconds, gaits, rate=rate, **options)


@cache
def worn():
    errors = draw_errors(GO2, seed=1)
    recorded = walks(GO2, errors)
    return errors, recorded, benchmark.calibrated(recorded)


def assert_found(calibration, errors, config, gain=1.3):
    by_key = benchmark.errors_in_sigmas(calibration, errors, config)
    assert benchmark.share_within(3, by_key) >= 0.9
    before, after = calibration.check.residuals
    assert after < before / gain


def changed(calibration):
    return {parameter.key for parameter in calibration.parameters if parameter.status == "changed"}


def test_a_worn_robot_is_found_within_small_standard_deviations():
    errors, _, calibration = worn()
    assert_found(calibration, errors, GO2)
    left = load_config(calibration.keys).uncertainty
    assert left.time_offset < 0.001 and left.imu_rotation < 0.012 and left.compliance < 0.0004
    assert any("give --truth" in remark for remark in description.unobserved(calibration))
    assert calibration.keys["imu.gyroscope_scale"] == (1.0, 1.0, 1.0)


def test_the_noise_levels_are_the_simulators():
    keys = worn()[2].keys
    assert keys["joints.position_noise"] == pytest.approx(GO2.joints.position_noise, rel=0.15)
    noisy = {"imu.gyroscope_noise_density": 4e-4, "imu.accelerometer_noise_density": 3e-3}
    noisy |= {"joints.position_noise": 2e-3, "contacts.slip_noise_density": 0.003}
    (log,) = walks(load_config("go2", noisy), RobotErrors(), [Gait(start=3)], 9.0)
    keys = benchmark.calibrated([replace(log, config=GO2)]).keys
    assert {key: keys[key] for key in noisy} == pytest.approx(noisy, rel=0.35)


def test_calibrating_again_on_the_layer_is_no_more_confident():
    _, recorded, first = worn()
    second = benchmark.calibrated([log.configured(first.keys) for log in recorded])
    for key in (key for key in first.keys if key.startswith("uncertainty.")):
        assert second.keys[key] > 0.7 * first.keys[key], key
    assert second.check.residuals[0] < 1.2 * first.check.residuals[1]


def test_a_ramp_is_not_an_error_of_the_robot():
    gait = Gait(speed=0.6, turn_rate=0.4)
    ramp = walks(GO2, RobotErrors(), [gait], 9.0, ground=Ground(slope=0.1))
    assert not changed(benchmark.calibrated(ramp))
    with pytest.raises(CannotCalibrate, match="not level"):
        benchmark.calibrated(ramp, level=True)


def test_point_feet_at_50_hz_with_no_foot_sensor_and_no_efforts():
    config = load_config("go2", {"robot.foot_radius": 0, "contacts.source": "kinematic"})
    errors = RobotErrors(imu_rpy=(0.02, -0.04, 0.05), joint_latency=0.03)
    recorded = [replace(w, efforts=w.efforts[:, :0]) for w in walks(config, errors, rate=50)]
    calibration = benchmark.calibrated(recorded, level=True)
    assert_found(calibration, errors, config)
    assert calibration.keys["joints.time_offset"] == pytest.approx(-0.03, abs=0.002)
    assert calibration.keys["imu.rpy"][1] == pytest.approx(-0.04, abs=0.015)
    assert any("efforts" in remark for remark in description.unobserved(calibration))


@pytest.mark.parametrize("preset", ["g1", "h1"])
def test_flat_feet_below_a_waist_and_line_feet(data, preset):
    config = load_config(preset, benchmark.MONTE_CARLO[preset])
    errors = draw_errors(config, seed=0)
    assert_found(benchmark.calibrated(walks(config, errors), level=True), errors, config)


def test_contacts_that_are_late_alone_and_a_kind_that_is_held_fixed():
    config = load_config("go2", {"uncertainty.imu_position": 0})
    errors = RobotErrors(contact_latency=0.03, imu_xyz=(0.004, 0.0, 0.0))
    calibration = benchmark.calibrated(walks(config, errors))
    assert calibration.keys["contacts.time_offset"] == pytest.approx(-0.03, abs=0.005)
    assert abs(calibration.keys["joints.time_offset"]) < 0.001
    assert {p.status for p in calibration.of("imu.xyz")} == {"fixed"}
    assert calibration.keys["uncertainty.imu_position"] == 0


def test_motion_capture_with_its_own_clock_and_frames_shows_the_gyroscopes_scale():
    errors = RobotErrors(gyroscope_scale=(1.0, 1.0, 1.01))
    gaits = [replace(gait, turn_rate=1.5 * gait.turn_rate, sway=0.1) for gait in GAITS]
    world, marker = Rotation.from_rotvec([0, 0, 2.0]), Rotation.from_rotvec([0.05, -0.05, 0.05])

    def captured(log):
        truth, R = log.truth[::2], Rotation.from_quat(log.truth.quat_xyzw[::2])
        position = world.apply(truth.position + R.apply([0.1, 0.02, 0.08])) + 3.0
        poses = Trajectory(truth.stamp_ns + 50_000_000, position, (world * R * marker).as_quat())
        return replace(log, truth=poses)

    calibration = benchmark.calibrated([*map(captured, walks(GO2, errors, gaits, 8.0))], truth=True)
    assert calibration.alignments[0].clock_offset.value == pytest.approx(0.05, abs=0.003)
    assert calibration.keys["imu.gyroscope_scale"][2] == pytest.approx(1 / 1.01, abs=0.003)
    assert benchmark.share_within(3, benchmark.errors_in_sigmas(calibration, errors, GO2)) >= 0.9


def test_the_truth_of_another_walk_is_refused():
    fast, slow = worn()[1]
    with pytest.raises(InekfError, match="of this run"):
        benchmark.calibrated([replace(fast, truth=slow.truth)], truth=True)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"joints.flipped": ["RL_calf_joint"]}, "foot 'RL_foot' does not stand still"),
        ({"imu.rpy": [0, 0, np.pi / 2]}, "do not fit"),
        ({"imu.rpy": [np.pi, 0, 0]}, "feet are above the IMU"),
        ({"imu.gyroscope_scale": 57.3}, "imu.gyroscope_scale"),
        ({"imu.accelerometer_scale": 0.102}, "imu.accelerometer_scale"),
    ],
)
def test_legs_that_do_not_fit_are_refused(keys, words):
    with pytest.raises(CannotCalibrate, match=words):
        benchmark.calibrated([worn()[1][0].configured(keys)])


def test_a_calibration_that_is_worse_on_the_held_out_part_is_refused(monkeypatch):
    """The robot that is held out is as its config says, and the one that is fitted is not."""

    def hold_out_the_last(parts):
        parts[-1].used[:] = False

    monkeypatch.setattr(steps, "hold_out", hold_out_the_last)
    with pytest.raises(CannotCalibrate, match="raises the residual"):
        benchmark.calibrated([worn()[1][0], *walks(GO2, RobotErrors(), GAITS[:1], 2.0)])


def test_the_planted_errors_of_a_learned_gait(data):
    log = logs.recorded("go2_worn")
    calibration = benchmark.calibrated([log[log.t < 15]], level=True)
    assert_found(calibration, benchmark.planted("go2_worn"), log.config, gain=2.0)
