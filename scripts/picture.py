"""Draws the README's picture, docs/drift.png. Needs the walks in ../shared/data."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "benchmarks"))

import logs  # noqa: E402

from inekf_ros.lie.quaternions import roll_pitch_yaw  # noqa: E402


def curves(log):
    """The label, times, estimates and colour of each filter."""
    textbook = log.configured({"filter.textbook": True})
    for label, run, colour in (("the paper's filter", textbook, "C1"), ("inekf_ros", log, "C0")):
        estimates = run.run()[0]
        yield label, (estimates.stamp_ns - log.stamp_ns[0]) * 1e-9, estimates, colour


figure, (height, heading) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for label, t, estimates, colour in curves(logs.recorded("go1_loop")):
    trots = (t > 3) & (t < 21)
    z = estimates.position[trots, 2]
    height.plot(t[trots], z - z[:400].mean(), colour, label=label)
height.set(xlabel="time (s)", ylabel="change of height (m)")
height.set_title("A real Go1 trots 10 m on a level floor")
height.legend(frameon=False)

icub = logs.recorded("icub_sway")
for _, t, estimates, colour in curves(icub):
    poses = estimates, icub.truth.at(estimates.stamp_ns)
    error = np.subtract(*(np.unwrap(roll_pitch_yaw(x.quat_xyzw)[:, 2]) for x in poses))
    heading.plot(t, np.degrees(error - error[0]), colour)
heading.set(xlabel="time (s)", ylabel="yaw error against motion capture (°)")
heading.set_title("A real iCub sways on its feet")
for axes in (height, heading):
    axes.axhline(0, color="0.75", zorder=0)
figure.savefig(ROOT / "docs" / "drift.png", dpi=90)
