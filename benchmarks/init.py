"""Prints how `inekf init` fares: on the walks as they are, and with faults planted in them.

Needs ../shared/data. Run it as `.venv/bin/python benchmarks/init.py [walks] [faults] [WALK ...]`.
"""

import os
import subprocess
import sys
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import logs
import numpy as np
import yaml
from accuracy import table
from scipy.spatial.transform import Rotation

from inekf_ros import load_config
from inekf_ros.config_files import flat_keys, given_keys
from inekf_ros.legs.urdf import parse_urdf
from inekf_ros.messages.vendors import facts_of
from inekf_ros.offline.bag import Bag
from inekf_ros.offline.init.anatomy import joints_between, rest_pose
from inekf_ros.offline.init.command import guess
from inekf_ros.offline.init.excerpts import read_excerpts
from inekf_ros.offline.init.sheet import Sheet
from inekf_ros.offline.init.survey import survey
from inekf_ros.offline.replay import replay
from inekf_ros.offline.sim_bag import write_sim
from inekf_ros.sim.walk import simulate

WITH_TRUTH = (*logs.REFERENCE_ATE, "go2_lowstate")
SIMULATED = ("anymal_c", "g1", "h1")
# What the user knows, and no bag shows.
FACTS = {
    "icub": ["imu.xyz"],
    "cassie": ["robot.foot_offset", "robot.foot_shape", "robot.foot_axis"],
}
LOW_STATE = {"imu.topic": "/lowstate", "joints.topic": "/lowstate"}
LOW_STATE |= {"contacts.topics": ["/lowstate"], "contacts.field": None, **logs.NO_THRESHOLDS}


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
    facts = {
        key: [*v] if isinstance(v := flat_keys(written)[key], tuple) else v
        for key in FACTS.get(name.split("_")[0], ())
    }
    return folder / "bag", written, str(source / "truth.tum"), facts


def accuracy(name, scratch):
    bag, written, truth, facts = walk(name, scratch)
    ates = []
    for known in (facts, {}) if facts else ({},):
        (scratch / "known.yaml").write_text(yaml.safe_dump(known))
        command = [sys.executable, "-m", "inekf_ros.cli", "init", bag, "--urdf", written.robot.urdf]
        command += [
            "--config",
            scratch / "known.yaml",
            "--out",
            scratch / "guessed.yaml",
            "--force",
        ]
        before = sum(os.times()[2:4])
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds = sum(os.times()[2:4]) - before
        run = replay(bag, load_config(scratch / "guessed.yaml"), scratch, truth, False)
        ates.append(run["errors"]["ate_m"])
    theirs = replay(bag, written, scratch, truth, False)["errors"]["ate_m"]
    cells = (f"{ate:.4f}" for ate in (theirs, 1.3 * theirs + 0.01, ates[0], ates[-1]))
    return name, *cells, f"{run['duration_s']:.0f}", f"{seconds:.1f}"


def edited(recording, topic, edit):
    excerpts = [excerpt | {topic: edit(excerpt[topic])} for excerpt in recording.excerpts]
    return replace(recording, excerpts=excerpts)


def with_columns(recording, topic, paths, edit):
    def edit_fields(series):
        return replace(series, fields=series.fields | {p: edit(series.fields[p]) for p in paths})

    return edited(recording, topic, edit_fields)


def turned(recording, config, axis, degrees):
    """The IMU about one of its own axes."""
    R, imu = Rotation.from_euler(axis, degrees, degrees=True).as_matrix(), config.imu.topic

    def turn(columns):
        values = R.T @ [column.values for column in columns.values()]
        return {i: column._replace(values=values[i]) for i, column in columns.items()}

    return with_columns(recording, imu, recording.candidates[imu].imu, turn)


def flipped(recording, config, joint):
    candidate = recording.candidates[config.joints.topic]
    names = facts_of(candidate.schema).joint_names
    label = names.index(joint) if names else joint

    def flip(columns):
        return {k: c._replace(values=-c.values) if k == label else c for k, c in columns.items()}

    return with_columns(recording, config.joints.topic, candidate.joints, flip)


def late(recording, topics, ms):
    for topic in topics:
        recording = edited(
            recording,
            topic,
            lambda s: replace(s, stamp_ns=s.stamp_ns + ms * 10**6 * (s.stamp_ns > 0)),
        )
    return recording


def swapped(recording, config):
    """Left and right, which are neighbours in every list of feet."""
    first, *others = config.contacts.topics
    if others:
        excerpts = [e | {first: e[others[0]], others[0]: e[first]} for e in recording.excerpts]
        return replace(recording, excerpts=excerpts)

    def swap(columns):
        return {label: [*columns.values()][i ^ 1] for i, label in enumerate(columns)}

    path = config.contacts.field or facts_of(recording.candidates[first].schema).contacts
    return with_columns(recording, first, [path], swap)


def unnamed(recording, config, names):
    """The joints in this order, without their names."""
    candidate = recording.candidates[config.joints.topic]
    usual = facts_of(candidate.schema).joint_names
    labels = [usual.index(name) if usual else name for name in names]

    def reorder(columns):
        return {i: columns[label] for i, label in enumerate(labels) if label in columns}

    return with_columns(recording, config.joints.topic, candidate.joints, reorder)


def faults(clean, config, model):
    """(kind, the recording with it, what was planted)."""
    robot, joints = config.robot, config.joints.topic
    legs = [joints_between(model, robot.base_frame, foot) for foot in robot.feet]
    yield "Clean", clean, {}
    for turn in ((axis, degrees) for axis in "xyz" for degrees in (90, -90)):
        yield "IMU turned", turned(clean, config, *turn), {"turn": turn}
    if has_contacts := config.contacts.source in ("flag", "force"):
        yield "Contacts swapped", swapped(clean, config), {"swap": True}
    for ms in (15, -15) if joints != config.imu.topic else ():
        yield "Offset", late(clean, [joints], ms), {"late": ms}
    for joint in sum(legs, ()):
        yield "Joint flipped", flipped(clean, config, joint), {"flip": joint}
    names = sum(legs[::-1], ())
    if config.imu.frame != "imu_link" or len(legs) > 2:
        yield "Legs reordered", unnamed(clean, config, names), {"names": names}
    for turn, joint, ms in ((("z", 90), legs[0][-2], 15), (("x", -90), legs[-1][1], -15)):
        ms *= joints != config.imu.topic
        faulty = late(flipped(turned(clean, config, *turn), config, joint), [joints], ms)
        planted = {"turn": turn, "flip": joint, "late": ms, "swap": has_contacts}
        yield "Four at once", swapped(faulty, config) if has_contacts else faulty, planted


def imu_attitude(config, model):
    base = config.robot.base_frame
    link = Rotation.from_matrix(rest_pose(model, base, config.imu.frame or base).R[0])
    return link * Rotation.from_euler("xyz", config.imu.rpy)


def feet_of_contacts(config, recording):
    """The foot that the filter would give each of the contacts to."""
    contacts, first = config.contacts, config.contacts.topics[0]
    feet = contacts.feet or config.robot.feet
    if contacts.source not in ("flag", "force"):
        return None
    if contacts.topics[1:]:
        return [foot for _, foot in sorted(zip(contacts.topics, feet, strict=True))]
    facts = facts_of(recording.candidates[first].schema)
    labels = recording.labels(first, contacts.field or facts.contacts)
    return [*(contacts.feet or facts.foot_names or (feet if 0 in labels else labels))]


def mistakes(found, true, model, recording, turn=("x", 0), flip=None, late=0, swap=False, names=()):
    """The keys that ``found`` has wrong."""
    attitude = imu_attitude(true, model) * Rotation.from_euler(*turn, degrees=True)
    feet = feet_of_contacts(true, recording)
    offset = true.joints.time_offset - late / 1000
    checks = {
        "imu.rpy": (attitude.inv() * imu_attitude(found, model)).magnitude() < np.radians(2),
        "joints.time_offset": abs(found.joints.time_offset - offset) <= 0.003 * bool(offset),
        "joints.flipped": {*found.joints.flipped} == {flip} - {None},
        "joints.names": found.joints.names == names,
        "contacts": feet_of_contacts(found, recording)
        == (feet and [feet[i ^ swap] for i in range(len(feet))]),
    }
    return [key for key, is_right in checks.items() if not is_right]


def recovery(name, scratch):
    """For each kind of fault: how often it was right, said to be undecided, and wrong."""
    path, true, _, facts = walk(name, scratch)
    urdf = true.robot.urdf.read_text()
    model, counts = parse_urdf(urdf), defaultdict(Counter)
    with Bag(path) as bag:
        for kind, recording, planted in faults(read_excerpts(bag, survey(bag, None)), true, model):
            sheet = Sheet(given_keys(facts, {"robot.urdf": str(true.robot.urdf)}))
            guess(sheet, bag, urdf, recording)
            (scratch / "guessed.yaml").write_text(sheet.config())
            found = load_config(scratch / "guessed.yaml")
            if name == "go1_loop" and not planted:  # a real robot's own offset is not known
                true = replace(true, joints=found.joints)
            wrong = mistakes(found, true, model, recording, **planted)
            doubts = " ".join(f"{key} {sheet.answers[key].reason}" for key in sheet.unsure)
            owned = all(planted["flip"] in doubts if "flip" in k else k in doubts for k in wrong)
            counts[kind]["wrong" if not owned else "undecided" if wrong else "right"] += 1
            for key, answer in sheet.answers.items() if wrong else ():
                if key.startswith(tuple(wrong)):
                    print(name, planted, key, *answer, file=sys.stderr)
    cells = (counts[kind] for kind in KINDS)
    return name, *(", ".join(f"{n} {how}" for how, n in c.most_common()) for c in cells)


KINDS = (
    "Clean",
    "IMU turned",
    "Contacts swapped",
    "Offset",
    "Joint flipped",
    "Legs reordered",
    "Four at once",
)


def rows(measure, names):
    for name in names:
        with TemporaryDirectory() as scratch:
            yield measure(name, Path(scratch))


def main(words):
    if not logs.WALKS.is_dir():
        sys.exit("This benchmark needs the walks in ../shared/data/walks.")
    names = [word for word in words if word not in ("walks", "faults")]
    if "faults" not in words:
        header = ("Walk", "Written", "Bound", "Guessed", "With no facts", "Bag s", "CPU s")
        table("ATE in m", header, rows(accuracy, names or (*WITH_TRUTH, *SIMULATED)))
    if "walks" not in words:
        every = (*WITH_TRUTH, "go1_loop", *SIMULATED)
        table("Planted faults", ("Walk", *KINDS), rows(recovery, names or every))


if __name__ == "__main__":
    main(sys.argv[1:])
