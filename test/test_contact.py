"""The contact probability, against the simulator's true contacts."""

from dataclasses import replace

import numpy as np
import pytest
from simulated import Gait, Ground, walk

TROT, RUN = Gait(start=-2.1), Gait(start=2.0, speed=1.0, duty=0.35)


def probability_and_truth(log):
    estimates, estimator = log.run()
    assert not estimator.findings
    assert log.errors(estimates).drift_percent < 2
    return estimates.contact_probability, log.planned[-len(estimates) :] > 0


@pytest.mark.parametrize("source", ["force", "effort", "kinematic"])
@pytest.mark.parametrize(
    ("gait", "rate"), [(TROT, 500), (TROT, 50), (RUN, 500)], ids=["mid-stride", "50 Hz", "flight"]
)
def test_it_is_high_in_stance_and_low_in_swing(source, gait, rate):
    log = walk("go2", ("contacts.source", source), gait=gait, rate=rate)
    probability, is_down = probability_and_truth(log)
    assert ((probability >= 0) & (probability <= 1)).all()
    assert probability[is_down].mean() > 0.75
    assert probability[~is_down].mean() < 0.2


def test_swing_torques_as_large_as_a_light_stance_plant_no_foot():
    log = walk("go2", ("contacts.source", "effort"))
    # Half of a stance's efforts, through the middle of each swing.
    stance = np.sum(log.efforts * log.planned.repeat(3, axis=1), 0) / log.planned.sum(0).repeat(3)
    in_mid_swing = np.roll(log.planned, 15, 0) + np.roll(log.planned, -15, 0) + log.planned == 0
    efforts = log.efforts + 0.5 * stance * in_mid_swing.repeat(3, axis=1)
    probability, _ = probability_and_truth(replace(log, efforts=efforts))
    assert probability[in_mid_swing[-len(probability) :]].mean() < 0.1


def test_a_foot_on_a_higher_step_is_in_contact_without_a_sensor():
    log = walk("go2", ("contacts.source", "kinematic"), ground=Ground(step_height=0.04))
    estimates, _ = log.run()
    assert (estimates.contacts == log.planned[-len(estimates) :]).mean() > 0.85


def test_a_robot_that_starts_standing_has_its_feet_down_at_once():
    assert walk("go2").run()[0].contacts[0].all()
