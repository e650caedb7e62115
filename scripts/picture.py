"""Draws the README's picture, docs/drift.png."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "benchmarks"))

import logs  # noqa: E402

from inekf_ros import load_config  # noqa: E402
from inekf_ros.sim.walk import Gait, Ground, Sensors, simulate  # noqa: E402

config = load_config("go2", {"contacts.source": "flag"})
walk = simulate(
    config,
    duration=40,
    gait=Gait(start=3.0, speed=0.6, turn_rate=0.13),
    ground=Ground(slip=0.02),
    sensors=Sensors(early_flags=(0.02, 0.06)),
)
log = logs.simulated(config, walk)
curves = [
    ("truth", log.truth, {"color": "0.75", "linewidth": 6}),
    ("the paper's filter", log.configured({"filter.textbook": True}).run()[0], {"color": "C1"}),
    ("inekf_ros", log.run()[0], {"color": "C0"}),
]
figure, (above, side) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for label, poses, style in curves:
    above.plot(*poses.position[:, :2].T, label=label, **style)
    side.plot((poses.stamp_ns - log.stamp_ns[0]) * 1e-9, poses.position[:, 2], **style)
above.set(xlabel="x (m)", ylabel="y (m)", title="Path from above")
above.axis("equal")
above.legend(frameon=False)
side.set(xlabel="time (s)", ylabel="z (m)", title="Height")
figure.suptitle("A simulated Go2 whose feet slip and whose contact flags come early")
figure.savefig(ROOT / "docs" / "drift.png", dpi=90)
