"""Prints how `inekf init` fares: on the walks as they are, and with faults planted in them.

Needs ../shared/data. Run it as `.venv/bin/python benchmarks/init.py [walks] [faults] [WALK ...]`.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import faults
import logs
import numpy as np
from accuracy import table
from scipy.spatial.transform import Rotation

from inekf_ros import load_config
from inekf_ros.legs.urdf import parse_urdf
from inekf_ros.offline.init.anatomy import joints_between, rest_pose
from inekf_ros.offline.init.command import init
from inekf_ros.offline.replay import replay

RECORDED = ("cassie", "icub_walk", "go1_loop", "go2_slip")
SIMULATED = ("anymal_c", "g1", "h1")


def guessed(bag, config, folder):
    init(bag, folder / "guessed.yaml", [], str(config.robot.urdf), force=True)
    return load_config(folder / "guessed.yaml")


def walks(names):
    """With no fact given but the URDF."""
    for name in names:
        walk = logs.WALKS / name
        written, truth = load_config(walk / "config.yaml"), str(walk / "truth.tum")
        with TemporaryDirectory() as scratch:
            start, folder = time.process_time(), Path(scratch)
            config = guessed(walk / "bag", written, folder)
            seconds = time.process_time() - start
            runs = [replay(walk / "bag", c, folder, truth, False) for c in (written, config)]
        theirs, ours = (run["errors"]["ate_m"] for run in runs)
        cells = (f"{ate:.4f}" for ate in (theirs, ours, 1.3 * theirs + 0.01))
        yield name, *cells, f"{runs[0]['duration_s']:.0f}", f"{seconds:.1f}"


def imu_attitude(config):
    model, base = parse_urdf(config.robot.urdf.read_text()), config.robot.base_frame
    link = Rotation.from_matrix(rest_pose(model, base, config.imu.frame or base).R[0])
    return link * Rotation.from_euler("xyz", config.imu.rpy)


def mistakes(take, config, turn=("x", 0), flipped=(), swapped=False):
    """What ``config`` has wrong about that take, with these faults planted."""
    true = take.log.config
    attitude = imu_attitude(true) * Rotation.from_euler(*turn, degrees=True)
    offset = (take.late.get("imu", 0) - take.late.get("joints", 0)) * 1e-3
    feet = tuple(true.robot.feet[i ^ swapped] for i in range(len(true.robot.feet)))
    found = config.contacts.feet or (true if take.contacts == "named" else config).robot.feet
    if take.contacts == "each":
        topics = [f"{take.topics[2]}/{foot}" for foot in true.robot.feet]
        foot_of = dict(zip(config.contacts.topics, config.robot.feet, strict=False))
        found = tuple(map(foot_of.get, topics))
    checks = {
        "imu.rpy": (attitude.inv() * imu_attitude(config)).magnitude() < np.radians(2),
        "joints.time_offset": abs(config.joints.time_offset - offset) <= 0.003 * bool(offset),
        "joints.flipped": {*config.joints.flipped} == {*flipped},
        "joints.names": config.joints.names == take.log.joint_names * (not take.named_joints),
        "contacts": found == feet or not take.contacts,
    }
    return [key for key, is_right in checks.items() if not is_right]


def planted(take):
    """(kind of fault, the take, what was planted)."""
    robot = take.log.config.robot
    model = parse_urdf(robot.urdf.read_text())
    legs = [joints_between(model, robot.base_frame, foot) for foot in robot.feet]
    styles = [replace(take, contacts=style) for style in ("named", "unnamed", "each")]
    for style in (*styles, replace(take, contacts=None)):
        yield "none", style, {}
    for turn in ((axis, degrees) for axis in "xyz" for degrees in (90, -90, 180)):
        yield "IMU turned", take.turned(*turn), {"turn": turn}
    for style in styles:
        yield "contacts swapped", style.swapped(), {"swapped": True}
    for order in ([i ^ 1 for i in range(len(legs))], np.roll(range(len(legs)), 2)):
        yield "legs reordered", take.reordered(sum((legs[i] for i in order), ())), {}
    for late in (["joints"], ["joints", "contacts"], ["imu"]):
        for ms in (15, -15):
            yield "offset", replace(styles[0], late=dict.fromkeys(late, ms)), {}
    for joint in sum(legs, ()):
        yield "joint flipped", take.flipped(joint), {"flipped": [joint]}
    knee, hip, turn = legs[0][len(legs[0]) // 2 + 1], legs[-1][1], ("z", 90)
    late = replace(take, late={"joints": 15})
    yield "two", take.turned(*turn).flipped(knee), {"turn": turn, "flipped": [knee]}
    yield "two", take.flipped(hip).flipped(knee), {"flipped": [hip, knee]}
    yield "two", take.flipped(hip).swapped(), {"flipped": [hip], "swapped": True}
    yield "two", late.turned("y", 90), {"turn": ("y", 90)}
    yield "two", late.flipped(hip), {"flipped": [hip]}
    yield "two", take.turned(*turn).reordered(sum(legs[::-1], ())), {"turn": turn}


def recovered(names):
    for name in names:
        take, counts = faults.simulated(name) if name in SIMULATED else faults.recorded(name), {}
        for kind, faulty, fault in planted(take):
            with TemporaryDirectory() as scratch:
                bag = faults.write(Path(scratch) / "bag", faulty)
                config = guessed(bag, take.log.config, Path(scratch))
            if wrong := mistakes(faulty, config, **fault):
                print(name, kind, fault, faulty.late, wrong, config.joints, file=sys.stderr)
            counts.setdefault(kind, []).append(not wrong)
        yield name, *(f"{sum(right)}/{len(right)}" for right in counts.values())


def main(words):
    if not logs.WALKS.is_dir():
        sys.exit("This benchmark needs the walks in ../shared/data/walks.")
    names = [word for word in words if word not in ("walks", "faults")]
    if "faults" not in words:
        header = ("Walk", "Written", "Guessed", "Bound", "Bag s", "CPU s")
        table("ATE in m", header, walks(names or logs.REFERENCE_ATE))
    if "walks" not in words:
        header = ("Walk", "None", "IMU", "Contacts", "Leg order", "Offset", "Flip", "Two")
        table("Faults recovered", header, recovered(names or (*RECORDED, *SIMULATED)))


if __name__ == "__main__":
    main(sys.argv[1:])
