"""What a config can state about a driver's mistakes undoes them exactly."""

from dataclasses import replace

import numpy as np
import pytest
import simulated

from inekf_ros import Estimator, InekfError, load_config

MS = 1_000_000


@pytest.fixture(scope="module")
def log():
    return simulated.walk("go2", ("contacts.source", "effort"), duration=8.0)


def test_a_flipped_joint_is_turned_back(log):
    signs = np.where(np.arange(12) == 4, -1.0, 1.0)
    wrong = replace(log, positions=log.positions * signs, efforts=log.efforts * signs)
    corrected = wrong.configured({"joints.flipped": [log.joint_names[4]]})
    clean = log.run()[0].position
    assert np.abs(wrong.run()[0].position - clean).max() > 1e-3
    np.testing.assert_allclose(corrected.run()[0].position, clean, atol=1e-9)


@pytest.mark.parametrize("offset", [15 * MS, -15 * MS])
@pytest.mark.parametrize("group, harm", [("joints", 1e-3), ("contacts", 1e-4)])
def test_a_time_offset_is_added_to_the_stamps(group, harm, offset):
    # Otherwise the filter estimates the offset, and little harm is left to undo.
    log = simulated.walk("go2", duration=5.0).configured({"uncertainty.time_offset": 0.0})
    calls = [
        (name, (stamp - offset * (name == f"add_{group}"), *rest))
        for name, (stamp, *rest) in log.calls()
    ]
    corrected = log.configured({f"{group}.time_offset": offset / 1e9})
    clean = log.run()[0].position
    assert np.abs(log.run(calls)[0].position - clean).max() > harm
    np.testing.assert_allclose(corrected.run(calls)[0].position, clean, atol=1e-9)


def test_flipping_an_unknown_joint_names_the_near_ones():
    with pytest.raises(InekfError, match=r"joints\.flipped.*FL_calf_joint"):
        Estimator(load_config("go2", {"joints.flipped": ["FL_calf"]}))
