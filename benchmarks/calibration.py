"""What `inekf calibrate` gains, whether its standard deviations hold, and what it costs.

python benchmarks/calibration.py [figures] [real] [monte-carlo] [cost]
"""

import json
import math
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import logs
import numpy as np
from scipy.spatial.transform import Rotation

from inekf_ros import load_config
from inekf_ros.files import read_urdf
from inekf_ros.kinematics.build import build_kinematics
from inekf_ros.kinematics.urdf import parse_urdf
from inekf_ros.offline.calibrate.calibration import CalibrationWalk, calibrate
from inekf_ros.offline.calibrate.recording import Recording, Samples
from inekf_ros.offline.calibrate.refusals import CannotCalibrate
from inekf_ros.offline.calibrate.segment import cut_segments
from inekf_ros.sim.walk import Gait, RobotErrors, Sensors, draw_errors, simulate

ROBOTS = logs.WALKS.parent / "robots"
# A short routine: forwards, backwards, and faster, each with another turn.
GAITS = (
    Gait(speed=0.5, turn_rate=0.5),
    Gait(speed=-0.3, turn_rate=-0.6),
    Gait(speed=0.7, turn_rate=-0.2),
)
MONTE_CARLO = {  # a sphere, a flat foot below a waist, and a line
    "go2": {},
    "g1": {"robot.urdf": ROBOTS / "g1.urdf", "imu.frame": "imu_in_torso"},
    "h1": {"robot.urdf": ROBOTS / "h1.urdf"},
}
_MEASURED = """import re, time
from inekf_ros.cli import main
assert main() == 0
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(f"{time.process_time():.1f} s of CPU time, {int(peak) / 1e3:.0f} MB")"""


def model_of(config):
    return parse_urdf(read_urdf(config.robot.urdf or config.robot.fallback_urdf))


def segments_of(log):
    names = build_kinematics(log.config, model_of(log.config)).joint_names
    columns = [log.joint_names.index(name) for name in names]
    efforts = log.efforts[:, columns] if log.efforts.size else np.nan * log.positions[:, columns]
    has_contacts = log.config.contacts.source in ("flag", "force")
    signals = log.signals if has_contacts else np.full((len(log.t), 1), np.nan)
    imu = np.hstack([log.gyroscope, log.accelerometer])
    streams = imu, log.positions[:, columns], efforts, signals
    return list(cut_segments(Recording(*(Samples(log.stamp_ns, s) for s in streams)), log.config))


def calibrated(walks, level=False, truth=False):
    inputs = [CalibrationWalk(segments_of(log), log.truth if truth else None) for log in walks]
    return calibrate(inputs, walks[0].config, model_of(walks[0].config), level)


def scores(log, calibration=None):
    """The ATE in metres and in percent of the path, and the RMS tilt error in degrees."""
    errors = (log.configured(calibration.keys) if calibration else log).errors()
    ours, true = (
        Rotation.from_quat(poses.quat_xyzw).inv().apply([0, 0, 1])
        for poses in (errors.aligned, errors.truth)
    )
    tilt = np.degrees(np.sqrt(np.mean(np.sum((ours - true) ** 2, axis=1))))
    return errors.ate_m, 100 * errors.ate_m / errors.path_m, tilt


def planted(name):
    """The errors of a worn robot. They are for checking only."""
    folder = logs.WALKS / name
    e = json.loads((folder / "planted_errors.json").read_text())
    return RobotErrors(
        joint_zeros=e["joint_zero"],
        joint_origins={joint: (0.0, 0.0, z) for joint, z in e["origin_z"].items()},
        joint_compliance=1 / e["stiffness"],
        foot_radius=(e["foot_scale"] - 1) * load_config(folder / "config.yaml").robot.foot_radius,
        imu_rpy=e["imu_rpy"],
        gyroscope_scale=e["gyro_scale"],
        imu_cutoff_hz=e["imu_cutoff_hz"],
        joint_latency=e["joints_late_s"],
        contact_latency=e["joints_late_s"],
    )


def errors_in_sigmas(calibration, errors, config):
    """By key, for each parameter: its error over its standard deviation, and if it is observed."""
    model = model_of(config)
    true_model = errors.true_model(model)
    imu_delay = math.sqrt(2) / (math.tau * errors.imu_cutoff_hz)  # of the low-pass filter
    moved = np.subtract(calibration.keys.get("robot.foot_offset", 0), config.robot.foot_offset)
    sole = np.array(errors.foot_offset)

    def by_axis(values):
        return lambda p: values["xyz".index(p.label)]

    truths = {
        "joints.time_offset": lambda p: imu_delay - errors.joint_latency,
        "contacts.time_offset": lambda p: imu_delay - errors.contact_latency,
        "imu.rpy": by_axis(Rotation.from_euler("xyz", errors.imu_rpy).as_rotvec()),
        "imu.xyz": by_axis(np.add(config.imu.xyz, errors.imu_xyz)),
        "joints.zeros": lambda p: errors.joint_zeros.get(p.label, 0.0),
        "robot.link_length_errors": lambda p: (
            true_model.joints[p.label].distance - model.joints[p.label].distance
        ),
        "joints.compliance": lambda p: errors.joint_compliance,
        "robot.foot_radius": lambda p: config.robot.foot_radius + errors.foot_radius,
        "robot.foot_offset": lambda p: p.value - np.linalg.norm(moved - sole),
        "imu.accelerometer_scale": by_axis(1 / np.array(errors.accelerometer_scale)),
        "imu.gyroscope_scale": by_axis(1 / np.array(errors.gyroscope_scale)),
    }
    return {
        key: [((p.value - truth(p)) / p.sigma, p.status != "not observed") for p in parameters]
        for key, truth in truths.items()
        if (parameters := calibration.of(key))
    }


def share_within(sigmas, by_key):
    """Of the observed parameters."""
    return np.mean([abs(z) < sigmas for rows in by_key.values() for z, seen in rows if seen])


def simulated_walks(config, errors, seed, seconds=8.0, gaits=GAITS, **options):
    options |= {"duration": seconds, "errors": errors, "sensors": Sensors(creep=True)}
    options.setdefault("rate", 250)
    return [
        logs.simulated(config, simulate(config, seed=10 * seed + k, gait=gait, **options))
        for k, gait in enumerate(gaits)
    ]


def figures():
    print("| Calibrated on | Replayed | ATE before | after | Tilt before | after | Within 3σ |")
    for name in ("go2_worn", "g1_worn"):
        log, other = logs.recorded(name), logs.recorded(f"{name}_ramps")
        _, before, tilt_before = scores(other)
        for option in ("--level", "", "--truth"):
            calibration = calibrated([log], option == "--level", option == "--truth")
            _, after, tilt = scores(other, calibration)
            share = share_within(3, errors_in_sigmas(calibration, planted(name), log.config))
            print(
                f"| {name} {option} | {name}_ramps | {before:.2f}% | {after:.2f}% "
                f"| {tilt_before:.2f}° | {tilt:.2f}° | {share:.0%} |"
            )
    print("\n| Robot without errors | ATE before | after | with --level | Changed |")
    for name in ("go2_flat", "g1_walk", "cassie", "h1_walk", "b2_ramps", "go2w_ramps"):
        log = logs.recorded(name)
        is_level = "ramps" not in name
        calibrations = [calibrated([log], level) for level in (False, True)[: 1 + is_level]]
        cells = [f"{1e3 * scores(log, c)[0]:.1f} mm" for c in (None, *calibrations)]
        changed = sum(p.status == "changed" for p in calibrations[0].parameters)
        print(f"| {name} | {' | '.join(cells)} |{' |' * (not is_level)} {changed} |")


def real():
    """Each log is split in two ways into a fitted and a scored part. The ATEs' geometric mean."""
    splits = {}
    for name in ("go1_mocap", "icub_walk"):
        log = logs.recorded(name)
        travel = np.cumsum(np.abs(np.diff(log.positions[::10], axis=0)).sum(axis=1))
        third = np.interp(log.t, log.t[::10][1:], 3 * travel / travel[-1])  # of the joints' motion
        splits[name] = [([log[fitted]], [log[~fitted]]) for fitted in (third < 2, third > 1)]
    t1 = [logs.recorded(f"t1/{k:02}") for k in range(1, 14)]
    splits["t1"] = [(t1[::2], t1[1::2]), (t1[1::2], t1[::2])]
    print("| Log | Without | Calibrated | --level | --level --truth |")
    for name, pairs in splits.items():
        plain = [scores(log)[0] for _, scored in pairs for log in scored]
        cells = [f"{_geometric_mean(plain):.4f} m"]
        for level, truth in ((False, False), (True, False), (True, True)):
            ates, refused = [], 0
            for fitted, scored in pairs:
                try:
                    calibration = calibrated(fitted, level, truth)
                except CannotCalibrate:
                    calibration, refused = None, refused + 1
                ates += [scores(log, calibration)[0] for log in scored]
            cells.append(f"{_geometric_mean(ates):.4f} m" + f" ({refused} refused)" * bool(refused))
        print(f"| {name} | {' | '.join(cells)} |")


def monte_carlo(robots=10):
    print("| Robot | Key | Observed | RMS error in σ | Within 3σ |")
    for name, keys in MONTE_CARLO.items():
        config, by_key, gains = load_config(name, keys), {}, []
        for seed in range(robots):
            errors = draw_errors(config, seed=seed)
            calibration = calibrated(simulated_walks(config, errors, seed), level=seed % 2 == 1)
            for key, rows in errors_in_sigmas(calibration, errors, config).items():
                by_key.setdefault(key, []).extend(rows)
            (other,) = simulated_walks(config, errors, robots + seed, 15.0, [Gait()])
            gains.append([scores(other, c)[1] for c in (None, calibration)])
        by_key["all"] = [row for rows in by_key.values() for row in rows]
        for key, rows in by_key.items():
            z, seen = np.array(rows).T
            rms, share = np.sqrt(np.mean(z**2)), np.mean(abs(z) < 3)
            print(f"| {name} | {key} | {seen.mean():.0%} | {rms:.2f} | {share:.1%} |")
        print(
            f"{name}: median ATE on another walk {np.median(gains, axis=0).round(2)}% of the path"
        )


def cost():
    """Of the command in a process of its own, on one and on ten simulated Go2 bags of a minute."""
    from inekf_ros.offline.sim_bag import write_sim

    config = load_config("go2")
    walk = simulate(config, duration=60, gait=GAITS[0], errors=draw_errors(config, seed=0))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_sim(folder, config, walk)
        bags = [shutil.copytree(folder / "bag", folder / str(k)) for k in range(10)]
        options = "--config", folder / "config.yaml", "--out", folder / "layer.yaml", "--force"
        for count in (1, 10):
            command = sys.executable, "-c", _MEASURED, "calibrate", *bags[:count], *options
            said = subprocess.run(command, check=True, capture_output=True, text=True).stdout
            print(f"{count} min at 500 Hz: {said.splitlines()[-1]}")


def _geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


if __name__ == "__main__":
    PARTS = {"figures": figures, "real": real, "monte-carlo": monte_carlo, "cost": cost}
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
