"""Trajectory files and errors, tested against evo, SciPy and known injected errors."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

from inekf_ros.errors import InekfError
from inekf_ros.lie.quaternions import roll_pitch_yaw
from inekf_ros.offline.evaluation import evaluate
from inekf_ros.offline.trajectory import Trajectory, read_tum

EPOCH_NS = 1_700_000_000 * 10**9


def curve(rate, start=0.0, end=20.0, yaw=0.0, shift=(0, 0, 0), error=lambda t: 0):
    t = np.arange(round(start * rate), round(end * rate) + 1) / rate
    position = np.c_[3 * np.sin(t / 4), t / 2, 0.1 * np.cos(t)] + error(t[:, None])
    attitude = Rotation.from_euler("xyz", np.c_[0.2 * np.sin(t), 0.1 * np.cos(t), t / 2])
    turn = Rotation.from_euler("z", yaw)
    stamps = EPOCH_NS + np.round(t * 1e9).astype(np.int64)
    return Trajectory(stamps, turn.apply(position) + shift, (turn * attitude).as_quat())


def wander(t):
    return 0.05 * np.sin(t * [0.3, 0.7, 0.2])


@pytest.mark.parametrize("truth_rate", [7, 100, 1000])
def test_a_yaw_and_translation_offset_gives_no_error(truth_rate):
    errors = evaluate(curve(200, yaw=2.5, shift=(1e4, -3, 2)), curve(truth_rate))
    assert max(errors.ate_m, errors.rpe_m_per_m, errors.drift_m, abs(errors.yaw_deg)) < 1e-5


def test_ate_is_minimal_over_yaw_and_skips_the_first_second():
    estimate, truth = curve(100, yaw=-1, error=wander), curve(100)
    estimate.position[:100] += 5

    def rms(yaw):
        error = Rotation.from_euler("z", yaw).apply(estimate.position) - truth.position
        return np.sqrt(error[100:].var(axis=0).sum())

    best = minimize_scalar(rms, bracket=(0.9, 1.1)).fun
    assert evaluate(estimate, truth).ate_m == pytest.approx(best, rel=1e-6)


def test_final_errors_equal_the_injected_ones():
    estimate = curve(100, yaw=3, error=lambda t: (t - 1) / 19 * [0.3, 0, -0.4])
    last = Rotation.from_euler("z", 7, degrees=True) * Rotation.from_quat(estimate.quat_xyzw[-1])
    estimate.quat_xyzw[-1] = -last.as_quat()
    errors = evaluate(estimate, curve(50))
    assert (errors.height_m, errors.drift_m, errors.yaw_deg) == pytest.approx((-0.4, 0.5, 7))
    assert errors.drift_percent == pytest.approx(50 / errors.path_m)


def test_evo_finds_the_same_ate_and_rpe():
    from evo.core import metrics
    from evo.core.trajectory import PoseTrajectory3D

    errors = evaluate(curve(500, yaw=1, error=wander), curve(60))
    pair = [
        PoseTrajectory3D(poses.position, np.roll(poses.quat_xyzw, 1, axis=1), poses.stamp_ns * 1e-9)
        for poses in (errors.truth, errors.aligned)
    ]
    part = metrics.PoseRelation.translation_part
    for metric, ours in [
        (metrics.APE(part), errors.ate_m),
        (metrics.RPE(part, 1.0, metrics.Unit.meters), errors.rpe_m_per_m),
    ]:
        metric.process_data(pair)
        assert metric.get_statistic(metrics.StatisticsType.rmse) == pytest.approx(ours, rel=1e-9)


def test_only_the_overlap_counts():
    errors = evaluate(curve(100, 0, 10), curve(30, 6, 20))
    assert errors.duration_s == pytest.approx(4)
    assert errors.ate_m < 1e-5
    with pytest.raises(InekfError, match="does not overlap"):
        evaluate(curve(100, 0, 10), curve(30, 11, 20))


def test_a_gap_in_the_estimate_is_not_bridged():
    assert evaluate(curve(100)[np.r_[:500, 900:2001]], curve(100)).ate_m < 1e-9


def test_a_short_path_has_no_rpe():
    assert evaluate(curve(100, 0, 1.5), curve(100)).rpe_m_per_m is None


def test_roll_pitch_yaw():
    rotations = Rotation.random(50, random_state=0)
    assert np.allclose(roll_pitch_yaw(rotations.as_quat()), rotations.as_euler("xyz"))


TUM = "# é\n1700000000.000000001 1 2 3 0 0 0 1\n1700000000.5 4 5 6e0 0 0 1 0\n"


@pytest.mark.parametrize(
    "content",
    [
        TUM.encode(),
        TUM.encode("utf-8-sig"),
        TUM.encode("utf-16"),
        TUM.encode("latin-1"),
        TUM.replace("\n", "\r\n\r\n").encode(),
        TUM.replace(" ", "\t").encode(),
        ("t,x,y,z,qx,qy,qz,qw\n" + TUM.replace(" ", ",")).encode(),
        (TUM + "1700000001 nan 0 0 0 0 0 1\n1700000002 0 0 0 0 0 0 0").encode(),
    ],
)
def test_tum_files_in_common_encodings_and_formats(tmp_path, content):
    (tmp_path / "truth.tum").write_bytes(content)
    poses = read_tum(tmp_path / "truth.tum")
    assert list(poses.stamp_ns - EPOCH_NS) == [1, 500_000_000]
    assert poses.position.tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "fewer than two"),
        (TUM + "1 2 3\n", "Line 4"),
        (TUM + "1700000000000000000 1 2 3 0 0 0 1\n", "in seconds"),
        ("t x y z qw qx qy qz\n" + TUM, "Line 1"),
    ],
)
def test_a_bad_tum_file_raises_an_error_with_its_cause(tmp_path, text, message):
    (tmp_path / "truth.tum").write_text(text, "utf-8")
    with pytest.raises(InekfError, match=message):
        read_tum(tmp_path / "truth.tum")
