"""Prints the tables of docs/ground.md. The first needs the walks in ../shared/data."""

import logs
import numpy as np
from accuracy import table
from figures import T1

from inekf_ros import load_config
from inekf_ros.sim.walk import Gait, Ground, draw_errors, simulate

MODELS = "none", "auto", "level"
ON_A_FLOOR = "go1_mocap", "go2_soft", "go2_worn", "g1_worn", "h1_walk"
ON_RAMPS = "go2_steps", "b2_ramps", "go2w_ramps", "go2_worn_ramps", "g1_worn_ramps"
SCENES = {
    "floor, soft": (Ground(sink=0.004), 0.1),
    "floor, straight": (Ground(), 0.0),
    "a 6 cm step every 2 m": (Ground(step_height=0.06, step_length=2.0), 0.0),
    "start on 3°, turning": (Ground(slope=np.radians(3.0)), 0.1),
    "start on 3°, straight": (Ground(slope=np.radians(3.0)), 0.0),
}
SEEDS = range(4)


def final_height(log, model):
    """Its absolute error, its published standard deviation, and whether [not-level] is raised."""
    estimates, estimator = log.configured({"ground.model": model}).run()
    is_raised = any(finding.code == "not-level" for finding in estimator.findings)
    sigma = np.sqrt(estimates.pose_covariance[-1, 2, 2])
    return abs(log.errors(estimates).height_m), sigma, is_raised


def recorded_row(label, names):
    results = np.array([[final_height(logs.recorded(n), m) for m in MODELS] for n in names])
    none, auto, level = np.median(results, axis=0)
    cells = f"{none[0]:.3f}", f"{auto[0]:.3f} ({auto[1]:.3f})", f"{level[0]:.3f}"
    return label, *cells, f"{results[:, 2, 2].sum():.0f} of {len(names)}"


def drawn_row(label, ground, turn_rate):
    results = []
    for seed in SEEDS:
        for config in map(load_config, ("go2", "cassie")):
            gait, errors = Gait(start=2.0, turn_rate=turn_rate), draw_errors(config, seed=seed)
            walk = simulate(
                config, duration=20.0, rate=200, seed=seed, gait=gait, ground=ground, errors=errors
            )
            results.append([final_height(logs.simulated(config, walk), m) for m in MODELS[:2]])
    none, auto = np.transpose(results, (1, 2, 0))
    cells = (f"{np.median(errors):.3f}, {errors.max():.3f}" for errors in (none[0], auto[0]))
    return label, *cells, f"{np.sum(auto[0] < 3 * auto[1])} of {len(results)}"


def main():
    groups = {"`t1`, median": T1} | {f"`{name}`": [name] for name in ON_A_FLOOR + ON_RAMPS}
    table(
        "Error of the final height, m",
        ("Walk", "`none`", "`auto` (σ)", "`level`", "`[not-level]`"),
        (recorded_row(*group) for group in groups.items()),
    )
    table(
        "Drawn robots: median and largest error of the final height, m",
        ("Ground", "`none`", "`auto`", "Within 3σ"),
        (drawn_row(label, *scene) for label, scene in SCENES.items()),
    )


if __name__ == "__main__":
    main()
