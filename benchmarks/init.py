"""Prints the accuracy of `inekf init` on the walks, without and with injected faults.

Needs ../shared/data. Run it as `.venv/bin/python benchmarks/init.py [walks] [faults] [WALK ...]`.
"""

import os
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import injected_faults
import logs
import numpy as np
import yaml
from accuracy import table
from scipy.spatial.transform import Rotation

from inekf_ros import load_config
from inekf_ros.config.loading import flat_keys, given_keys
from inekf_ros.kinematics.urdf import parse_urdf
from inekf_ros.messages.vendors import conventions_of
from inekf_ros.offline.bag.reader import Bag
from inekf_ros.offline.init.candidates import find_candidates
from inekf_ros.offline.init.command import infer_config
from inekf_ros.offline.init.draft import ConfigDraft
from inekf_ros.offline.init.excerpts import read_excerpts
from inekf_ros.offline.init.urdf_legs import joints_between
from inekf_ros.offline.replay import replay
from inekf_ros.offline.sim_bag import write_sim
from inekf_ros.sim.walk import simulate

WITH_TRUTH = (*logs.REFERENCE_ATE, "go2_lowstate")
SIMULATED = ("anymal_c", "g1", "h1")
# Keys that a user knows and that cannot be found from a bag.
FACTS = {"icub": ["imu.xyz"], "cassie": [f"robot.foot_{x}" for x in ("offset", "shape", "axis")]}
LOW_STATE = {"imu.topic": "/lowstate", "joints.topic": "/lowstate"}
LOW_STATE |= {"contacts.topics": ["/lowstate"], "contacts.field": None, **logs.NO_THRESHOLDS}
OWN_OFFSET = {
    "go1_loop": -0.005
}  # s; the best fit of the log as it is, to which an injected offset adds
KINDS = (
    "None",
    "IMU rotated",
    "Contacts swapped",
    "Offset",
    "Flip",
    "Leg order",
    "Legs swapped",
    "Four at once",
)


def walk(name, scratch):
    """The bag, the config that was written for it, its truth, and the facts to give."""
    folder = source = logs.WALKS / name
    if name in SIMULATED:
        folder = source = scratch / name
        config = load_config(name, {"robot.urdf": str(logs.WALKS.parent / f"robots/{name}.urdf")})
        write_sim(folder, config, simulate(config, duration=12))
    elif name == "go2_lowstate":
        source = logs.WALKS / "go2_flat"
    written = load_config(source / "config.yaml", LOW_STATE if source != folder else {})
    facts = {key: flat_keys(written)[key] for key in FACTS.get(name.split("_")[0], ())}
    return folder / "bag", written, str(source / "truth.tum"), facts


def accuracy(name, scratch):
    bag, written, truth, facts = walk(name, scratch)
    given, out, ates = scratch / "known.yaml", scratch / "guessed.yaml", []
    cpu_seconds = []
    for known, options in [(facts, ["--no-calibrate"]), (facts, [])] + [({}, [])] * bool(facts):
        given.write_text(yaml.safe_dump(known))
        flags = ["--urdf", written.robot.urdf, "--config", given, "--out", out, "--force", *options]
        before = sum(os.times()[2:4])
        subprocess.check_output([sys.executable, "-m", "inekf_ros.cli", "init", bag, *flags])
        cpu_seconds.append(f"{sum(os.times()[2:4]) - before:.1f}")
        ates.append(replay(bag, load_config(out), scratch, truth, False)["errors"]["ate_m"])
    run = replay(bag, written, scratch, truth, False)
    theirs = run["errors"]["ate_m"]
    cells = (f"{ate:.4f}" for ate in (theirs, 1.3 * theirs + 0.01, *ates[:2], ates[-1]))
    return name, *cells, f"{run['duration_s']:.0f}", *cpu_seconds[:2]


@dataclass(frozen=True)
class Fault:
    turn: tuple = ("x", 0)
    flip: str = ""
    late: int = 0  # ms, of the joints
    late_contacts: bool = False
    swap: bool = False
    names: tuple = ()
    sources: tuple = ()  # pairs of a joint's name, and the joint whose values it is on

    def inject(self, recording, config):
        topics = [config.joints.topic, *config.contacts.topics * self.late_contacts]
        recording = injected_faults.late(
            injected_faults.rotated(recording, config, *self.turn), topics, self.late
        )
        recording = (
            injected_faults.flipped(recording, config, self.flip) if self.flip else recording
        )
        if self.sources:
            recording = injected_faults.misnamed(recording, config, dict(self.sources))
        recording = injected_faults.swapped(recording, config) if self.swap else recording
        return injected_faults.unnamed(recording, config, self.names) if self.names else recording


def faults(config, model):
    """The faults that this walk's messages can have, for each of KINDS."""
    base = config.robot.base_frame
    legs = [joints_between(model, base, foot) for foot in config.robot.feet]
    sensed = config.contacts.source in ("flag", "force")
    ms = 15 * (config.joints.topic != config.imu.topic)
    has_waist = joints_between(model, base, config.imu.frame or base)
    yield [Fault()]
    yield [Fault(turn=(axis, degrees)) for axis in "xyz" for degrees in (90, -90)]
    yield [Fault(swap=True)] * sensed
    yield [Fault(late=s * ms, late_contacts=c) for s in (1, -1) for c in {False, sensed} if ms]
    yield [Fault(flip=joint) for joint in sum(legs, ())]
    yield [Fault(names=sum(legs[::-1], ()))] * (not has_waist)
    own = [[name for name in leg if name not in legs[i ^ 1]] for i, leg in enumerate(legs)]
    mirrored, shifted = (
        tuple(pair for i, leg in enumerate(own) for pair in zip(leg, own[other(i)], strict=True))
        for other in (lambda i: i ^ 1, lambda i: i - 1)
    )
    swaps = [Fault(sources=mirrored, swap=sensed), Fault(sources=mirrored), Fault(sources=shifted)]
    yield [*dict.fromkeys(swaps)] * bool(ms)  # a LowState has no names
    yield [
        Fault(("z", 90), legs[0][-2], ms, swap=sensed),
        Fault(("x", -90), legs[-1][1], -ms, swap=sensed),
    ]


def imu_attitude(config, model):
    base = config.robot.base_frame
    link = Rotation.from_matrix(model.rest_pose(base, config.imu.frame or base)[:3, :3])
    return link * Rotation.from_euler("xyz", config.imu.rpy)


def feet_of_contacts(config, recording):
    """The foot that the filter would give each of the contacts to."""
    contacts, first = config.contacts, config.contacts.topics[0]
    feet = contacts.feet or config.robot.feet
    if contacts.source not in ("flag", "force"):
        return None
    if contacts.topics[1:]:
        return [foot for _, foot in sorted(zip(contacts.topics, feet, strict=True))]
    facts = conventions_of(recording.candidates[first].schema)
    labels = recording.labels(first, contacts.field or facts.contacts)
    return [*(contacts.feet or facts.foot_names or (feet if 0 in labels else labels))]


def mistakes(found, true, model, recording, fault, own_offset):
    """What ``found`` has wrong, each as the text that init prints when it is unsure of it."""
    attitude = imu_attitude(true, model) * Rotation.from_euler(*fault.turn, degrees=True)
    feet, joints = feet_of_contacts(true, recording), found.joints
    feet = feet and [feet[i ^ fault.swap] for i in range(len(feet))]
    offset = fault.late and own_offset - fault.late / 1000
    names = fault.names
    if source_of := dict(fault.sources):
        labels = recording.labels(true.joints.topic, "position")
        last = max(map(labels.index, source_of))
        names = tuple(source_of.get(name, name) for name in labels[: last + 1])
    checks = {
        "imu.rpy": (attitude.inv() * imu_attitude(found, model)).magnitude() < np.radians(2),
        "joints.time_offset": abs(joints.time_offset - offset) <= 0.003 * bool(offset),
        "contacts.time_offset": found.contacts.time_offset
        == joints.time_offset * fault.late_contacts,
        fault.flip or "joints.flipped": joints.flipped == (fault.flip,) * bool(fault.flip),
        "joints.names": joints.names[: len(names) or None] == names,
        "may be exchanged": feet_of_contacts(found, recording) == feet,
    }
    return [word for word, is_right in checks.items() if not is_right]


def recovery(name, scratch):
    """For each kind of fault: how often it was correct, undecided, and wrong."""
    path, true, _, facts = walk(name, scratch)
    model, out = parse_urdf(urdf := true.robot.urdf.read_text()), scratch / "guessed.yaml"

    def outcome(fault):
        draft = ConfigDraft(given_keys(facts, {"robot.urdf": str(true.robot.urdf)}))
        infer_config(draft, bag, urdf, recording := fault.inject(clean, true))
        out.write_text(draft.config())
        wrong = mistakes(load_config(out), true, model, recording, fault, OWN_OFFSET.get(name, 0))
        unsure_text = " ".join(f"{key} {draft.answers[key].reason}" for key in draft.unsure)
        if draft.findings or any(word not in unsure_text for word in wrong):
            print(name, fault, wrong, *draft.findings, draft.printout(), sep="\n", file=sys.stderr)
            return "wrong"
        return "undecided" if wrong else "correct"

    with Bag(path) as bag:
        clean = read_excerpts(bag, find_candidates(bag))
        counts = [Counter(map(outcome, kind)).most_common() for kind in faults(true, model)]
    return name, *(", ".join(f"{n} {how}" for how, n in count) for count in counts)


def rows(measure, names):
    for name in names:
        with TemporaryDirectory() as scratch:
            yield measure(name, Path(scratch))


def main(words):
    if not logs.WALKS.is_dir():
        sys.exit("This benchmark needs the walks in ../shared/data/walks.")
    names = [word for word in words if word not in ("walks", "faults")]
    if "faults" not in words:
        header = (
            "Walk",
            "Hand-written",
            "Bound",
            "Uncalibrated",
            "Calibrated",
            "With no keys given",
            "Bag s",
            "CPU s",
            "With calibration",
        )
        table("ATE in m", header, rows(accuracy, names or (*WITH_TRUTH, *SIMULATED)))
    if "walks" not in words:
        every = (*WITH_TRUTH, "go1_loop", *SIMULATED)
        table("Injected faults", ("Walk", *KINDS), rows(recovery, names or every))


if __name__ == "__main__":
    main(sys.argv[1:])
