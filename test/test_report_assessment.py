"""The report's assessment of simulated walks: correct ones, and ones with unreported faults."""

from dataclasses import replace

import numpy as np
import pytest
import simulated
from simulated import Ground
from test_results import walk, write

from inekf_ros.errors import Finding
from inekf_ros.offline.report.assessment import Assessment
from inekf_ros.offline.report.run import Run

YES, UNPROVEN = "Yes, on this evidence.", "No fault was found."
CARE, NO = "Only with care.", "No, not as it is."


def unchanged(log):
    return log


def without_truth(log):
    return replace(log, truth=None)


def little_truth(log):
    return replace(log, truth=log.truth[:3000])


def standing(log):
    return without_truth(log[:900])


def flipped_hip(log):
    signs = [-1 if name == "RL_hip_joint" else 1 for name in log.joint_names]
    return replace(log, positions=log.positions * signs, truth=None)


def slippery(log):
    return without_truth(simulated.walk("go2", ground=Ground(slip=0.06, slip_every=2)))


def stamped_in_bursts(log):
    place = np.arange(len(log.t)) % 8
    return replace(log, stamp_ns=log.stamp_ns - place * 1_980_000, truth=None)


def short_gaps(log):
    return without_truth(log[log.t % 1 < 0.92])


def no_radius(log):
    return log.configured({"robot.foot_radius": 0.0})


def noisy_encoders(log):
    noise = np.random.default_rng(0).normal(0, 0.02, log.positions.shape)
    noisy = replace(log, positions=log.positions + noise, truth=None)
    return noisy.configured({"filter.textbook": True, "joints.position_noise": 0.001})


def frozen_joints(log):
    rows = np.where((log.t > 5) & (log.t < 5.5), 2500, np.arange(len(log.t)))
    return replace(log, positions=log.positions[rows], truth=None)


def in_g(log):
    return replace(log, accelerometer=log.accelerometer / 9.81)


@pytest.mark.parametrize(
    ("change", "headline", "message"),
    [
        (unchanged, YES, "from the truth"),
        (without_truth, UNPROVEN, "can go undetected"),
        (little_truth, UNPROVEN, "4.7 s of 11.7 s"),
        (standing, UNPROVEN, "hardly moved"),
        (flipped_hip, CARE, "RL_foot seems to slip"),
        (slippery, CARE, "stance feet seem to slip"),
        (stamped_in_bursts, CARE, "bursts"),
        (short_gaps, CARE, "11 short gaps"),
        (no_radius, CARE, "overconfident"),
        (noisy_encoders, CARE, "raise joints.position_noise"),
        (frozen_joints, CARE, "not to be trusted"),
        (in_g, NO, "m/s²"),
    ],
)
def test_each_fault_gives_its_headline_and_advice(tmp_path, change, headline, message):
    log = change(simulated.walk("go2"))
    estimates, estimator = log.run()
    feet, findings = log.config.robot.feet, estimator.findings
    write(tmp_path, [estimates], feet, findings=findings, truth=log.truth)
    assessment = Assessment(Run(tmp_path))
    assert assessment.headline == headline
    assert message in assessment.explanation + " ".join(note.text for note in assessment.notes)


def without_innovations(**options):
    estimates = walk(**options)
    estimates.innovations[:] = estimates.slipped[:] = 0
    return estimates


@pytest.mark.parametrize(
    ("codes", "headline"),
    [
        (["no-metadata", "lidar-time"], UNPROVEN),
        (["no-metadata", "a-code-of-a-later-release"], CARE),
        (["no-metadata", "imu-gap", "diverged"], NO),
    ],
)
def test_the_most_severe_finding_comes_first_and_sets_the_headline(tmp_path, codes, headline):
    write(tmp_path, [without_innovations()], findings=[Finding(code, "") for code in codes])
    assessment = Assessment(Run(tmp_path))
    assert assessment.headline == headline
    assert len(assessment.notes) == len(codes)
    assert headline == UNPROVEN or assessment.notes[0].code == codes[-1]


@pytest.mark.parametrize(
    ("used", "rejected", "headline"), [(90, 10, UNPROVEN), (55, 45, CARE), (0, 0, NO)]
)
def test_without_feet_the_headline_depends_on_the_aiding(tmp_path, used, rejected, headline):
    write(
        tmp_path,
        [without_innovations(feet=0)],
        (),
        health={"gps_used": used, "gps_rejected": rejected},
    )
    assert Assessment(Run(tmp_path)).headline == headline


def test_restarts_and_late_joints_are_warnings(tmp_path):
    late = without_innovations(segment=1)
    late.ages[:300, 0] = 0.2
    write(tmp_path, [without_innovations(), late])
    first, second = (note.text for note in Assessment(Run(tmp_path)).notes)
    assert "For 15% of the time the joints" in first and "2 segments" in second
