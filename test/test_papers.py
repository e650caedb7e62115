"""The papers' experiments come out as docs/papers.md says."""

import numpy as np
import pytest
from papers import common, convergence, distributions, log_linear, observability


def settled(case, name, count):
    keys, speed = convergence.CASES[case]
    t, _, _, tilts = convergence.runs_from_wrong_starts(
        {**keys, **common.FORMS[name]}, speed, count
    )
    assert tilts[:, 0].max() > 20.0
    return convergence.settling_times(t, tilts, 2.0)


def test_the_default_filter_is_level_within_0_4_s_of_100_wrong_starts(data):
    assert settled("default", "InEKF", 100).max() <= 0.4


def test_the_textbook_filter_converges_sooner_than_the_quaternion_ekf(data):
    ours, theirs = (settled("textbook, only attitude wrong", name, 15) for name in common.FORMS)
    assert ours.max() <= 0.4
    assert np.median(theirs) > 2.0 * np.median(ours)


def test_only_the_invariant_error_propagates_linearly():
    ours, theirs = (next(log_linear.mismatches(name, False, [np.pi / 2])) for name in common.FORMS)
    assert ours < 1e-11
    assert theirs > 0.05
    assert 1e-4 < next(log_linear.mismatches("InEKF", True, [np.pi / 2])) < 0.01


def test_only_the_invariant_filter_represents_a_ring_shaped_distribution():
    clouds = distributions.clouds(2.0 * np.pi, 3000)
    truth, ours, theirs = (distributions.shape(cloud[-1]) for cloud in clouds.values())
    assert ours == pytest.approx(truth, abs=0.3)
    assert ours[3] < 0.15
    assert theirs[0] > 7.0


def test_only_the_quaternion_ekf_makes_yaw_falsely_observable():
    values = [observability.singular_values(name) for name in common.FORMS]
    assert [np.sum(each < 1e-10 * each[0]) for each in values] == [4, 3]
    ours, theirs = (observability.sigmas(name)[1] for name in common.FORMS)
    assert ours[:, 5].min() > 29.99
    assert ours[:, :3].min() > 0.0999
    assert theirs[-1, 5] < 10.0


def test_an_experiment_writes_its_table_and_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["experiment", "--out", str(tmp_path / "new")])
    observability.main()
    assert "| InEKF | 4 |" in capsys.readouterr().out
    assert (tmp_path / "new" / "observability.png").read_bytes().startswith(b"\x89PNG")
