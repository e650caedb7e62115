"""A simulated Go2 with a camera or a lidar, written into a bag and replayed.

python benchmarks/perception.py [camera] [lidar] [speed]
"""

import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from accuracy import table

from inekf_ros import load_config
from inekf_ros.messages.extrinsics import ExtrinsicsResolver
from inekf_ros.messages.mapping import Mapping
from inekf_ros.offline.bag.base import Topic
from inekf_ros.offline.bag.definitions import schema_of
from inekf_ros.offline.replay import replay
from inekf_ros.offline.sim_bag import serialized, topic_types, write_sim
from inekf_ros.perception.ply import read_ply
from inekf_ros.sim.options import CameraOptions, Gait, Ground, LidarOptions
from inekf_ros.sim.walk import simulate

MONO = {
    "camera.image_topic": "/image",
    "camera.xyz": (0.3, 0.05, 0.05),
    "camera.rpy": (-1.75, 0.0, -np.pi / 2),  # forward, and 10° down
}
STEREO = MONO | {"camera.right_image_topic": "/right", "camera.right_info_topic": "/right_info"}
LIDAR = {"lidar.topic": "/points", "lidar.xyz": (0.15, 0.0, 0.15), "lidar.rpy": (0.0, 0.1, 0.5)}
NO_CAMERA = {"camera.image_topic": None, "camera.right_image_topic": None}
ONE_LENS = {"camera.right_image_topic": None, "camera.right_info_topic": None}
SETUPS = {
    "Legs": NO_CAMERA,
    "Monocular": ONE_LENS,
    "Stereo": {},
    "Stereo, 20 landmarks": {"camera.landmarks": 20},
}
TROT = Gait(speed=1.0, turn_rate=0.4)
GROUNDS = {
    "firm": Ground(),
    "every third step slips 4 cm": Ground(slip=0.04),
    "every step slips 2 cm": Ground(slip=0.02, slip_every=1),
}
FRONT_AND_BACK = 100  # the intensity of those two walls


def record(folder, keys, duration, seed=0, gait=TROT, ground=GROUNDS["firm"], rate=500, **sensors):
    config = load_config("go2", keys)
    walk = simulate(config, duration=duration, rate=rate, seed=seed, gait=gait, ground=ground)
    write_sim(folder, config, walk, **sensors)
    return walk


def run(folder, *keys):
    """The summary. The files are in ``folder``/out."""
    config, truth = load_config(folder / "config.yaml", *keys), str(folder / "truth.tum")
    return replay(folder / "bag", config, folder / "out", truth, report=False)


def front_wall(cloud):
    points = np.column_stack([cloud[axis] for axis in "xyz"]).astype(float)
    points = points[cloud["intensity"] == FRONT_AND_BACK]
    return points[points[:, 0] > 0]


def off_the_walls(points, room):
    return np.abs(np.hstack([points - room.low, points - room.high])).min(axis=1)


def flatness(points):
    """The RMS distance from the least-squares plane."""
    return float(np.sqrt(np.linalg.eigvalsh(np.cov(points.T))[0]))


def largest_jump(folder, walk, start=0.0, end=np.inf):
    """The largest error of the displacement between two consecutive estimates."""
    ours = np.loadtxt(folder / "out" / "trajectory.tum")[:, 1:4]
    jumps = np.linalg.norm(np.diff(ours - walk.position[-len(ours) :], axis=0), axis=1)
    t = (walk.stamp_ns[-len(jumps) :] - walk.stamp_ns[0]) / 1e9
    return float(jumps[(start <= t) & (t < end)].max())


def camera(folder, seeds=range(4), duration=20, dark=(8, 13)):
    walking = partial(record, folder, STEREO, duration, gait=Gait(turn_rate=0.2))

    def on(ground):
        errors = []
        for seed in seeds:
            walking(seed, ground=GROUNDS[ground])
            errors.append([run(folder, keys)["errors"]["ate_m"] for keys in SETUPS.values()])
        return ground, *(f"{np.mean(e):.3f} ({max(e):.3f})" for e in np.transpose(errors))

    def in_the_dark(setup):
        error = run(folder, SETUPS[setup])["errors"]["ate_m"]
        jumps = largest_jump(folder, walk, end=dark[0]), largest_jump(folder, walk, dark[0])
        return setup, f"{error:.3f}", *(f"{1e3 * jump:.1f}" for jump in jumps)

    title = f"ATE in m: mean (worst) of {len(seeds)} walks of {duration} s"
    table(title, ("Ground", *SETUPS), map(on, GROUNDS))
    walk = walking(ground=GROUNDS["every step slips 2 cm"], camera=CameraOptions(dark=dark))
    header = "With", "ATE, m", "Largest jump before, mm", "From then on, mm"
    table("Dark for 5 s, where every step slips", header, map(in_the_dark, SETUPS))


def lidar(folder, duration=15):
    def deskewed_by(name, is_timed):
        record(folder, LIDAR, duration, lidar=LidarOptions(is_timed=is_timed))
        yield name
        for keys in ({"lidar.voxel_size": 0.005, "lidar.map_points": 5_000_000}, {}):
            run(folder, keys)
            yield f"{100 * flatness(front_wall(read_ply(folder / 'out' / 'map.ply'))):.1f}"

    rows = deskewed_by("each point's pose", True), deskewed_by("each scan's first pose", False)
    header = "Deskewed by", "In 5 mm voxels", "In the default 5 cm"
    table(f"A wall's RMS from its best plane in cm, after {duration} s", header, rows)


def speed(_):
    from inekf_ros.messages.tracking import Tracking

    for name, keys in (("monocular", MONO), ("stereo", STEREO), ("lidar", LIDAR)):
        config = load_config("go2", keys)
        walk = simulate(config, duration=4, gait=TROT)
        if name == "lidar":
            stage = Mapping(config, ExtrinsicsResolver(config, None))
            stage.add_odometry(0, walk.stamp_ns, np.hstack([walk.position, walk.quat_xyzw]))
        else:
            stage = Tracking(config.camera, lambda *_: None)
        types, spent = topic_types(config), 0.0
        readers = {
            t: stage.reader(t, schema_of(Topic(t, types[t], "cdr", ""))) for t in stage.topics
        }
        for topic, arrival, data in serialized(
            config, walk, CameraOptions(640, 480), LidarOptions(64, 1024)
        ):
            if topic in readers:
                start = time.process_time()
                readers[topic](data, arrival)
                spent += time.process_time() - start
        size = "65536 points" if name == "lidar" else "640×480"
        print(f"{name}, {size}: {1e3 * spent / stage.messages[stage.topics[0]]:.1f} ms of CPU each")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("camera", "lidar", "speed"):
        with TemporaryDirectory() as scratch:
            {"camera": camera, "lidar": lidar, "speed": speed}[part](Path(scratch))
