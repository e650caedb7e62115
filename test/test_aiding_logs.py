"""The aiding sensors on recorded logs, with default settings and compared with peers."""

import aided
import logs
import pytest

pytestmark = pytest.mark.usefixtures("data")


def test_late_gps_with_outliers_localises_a_walk_and_leaves_odom_smooth():
    error, step = aided.walk_with_gps(logs.recorded("go2_flat"))
    assert error < 0.15 and step < 0.02


@pytest.mark.parametrize("trial", aided.BROAD)
def test_orientation_is_better_than_vqfs(trial):
    ours, peer = aided.broad(trial)
    assert ours < peer


def test_a_car_with_one_fix_in_ten_does_as_well_as_gtsam_given_the_initial_state():
    _, ours, peer = aided.kitti()
    assert aided.rms(ours) < aided.rms(peer)


def test_a_wheeled_robot_replays_from_a_config_alone():
    error, summary = aided.husky()
    assert error < 2.0 and not summary["findings"]


def test_landmarks_can_replace_the_legs():
    assert aided.cassie_landmarks(with_map=True)[0] < 0.02
    assert max(aided.cassie_landmarks(with_map=False)) < 0.02
