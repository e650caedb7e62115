"""Hartley figures 6 and 7: each filter's position distribution, given an uncertain heading."""

import numpy as np
from accuracy import table
from scipy.spatial.transform import Rotation

from inekf_ros.lie import sek3
from papers import common

POSITION_SIGMA = 0.1  # m
ROWS = range(0, 4001, 1000)  # every 2 s


def clouds(yaw_sigma, count=10_000):
    """Positions by name, each of the shape (time, sample, 3)."""
    (log, velocity), rng = common.straight_walk(noisy=False), np.random.default_rng(0)
    yaws = Rotation.from_rotvec(rng.normal(0.0, [0, 0, yaw_sigma], (count, 3)))
    starts = rng.normal(0.0, POSITION_SIGMA, (count, 3))
    path = log.truth.position[ROWS] - log.truth.position[0]
    result = {"Truth": np.array([starts + yaws.apply(point) for point in path])}

    P = common.uncertain_heading(velocity, yaw_sigma, (1e-3, 1e-2, POSITION_SIGMA))
    R = Rotation.from_quat(log.truth.quat_xyzw[0]).as_matrix()
    for name, form in common.FORMS.items():
        own = log.configured(form)
        estimator, samples = common.started(own, R, velocity, P), []
        for row in ROWS:
            if row:
                own[row - ROWS.step + 1 : row + 1].run(estimator=estimator)
            samples.append(_positions(name, estimator.belief(), rng, count))
        result[name] = np.array(samples)
    return result


def _positions(name, belief, rng, count):
    pose = [0, 1, 2, 6, 7, 8]
    errors = rng.multivariate_normal(np.zeros(6), belief.covariance[np.ix_(pose, pose)], count)
    if name == "InEKF":
        return np.array([sek3.exp(xi)[:3] @ np.append(belief.X[:3, 4], 1.0) for xi in errors])
    return belief.X[:3, 4] + errors[:, 3:]


def shape(points):
    """The mean of x, the σ of y, and the mean and σ of the distance from the start."""
    distance = np.linalg.norm(points[:, :2], axis=1)
    return points[:, 0].mean(), points[:, 1].std(), distance.mean(), distance.std()


def main():
    out = common.plots_folder(__doc__)
    figure, axes = common.panels(2, 3, 5.6, sharex="row", sharey="row")
    rows = []
    for row, degrees, reach in zip(axes, (10, 360), (5, 10), strict=True):
        for axis, (name, cloud) in zip(row, clouds(np.radians(degrees)).items(), strict=True):
            rows.append((f"{degrees}°", name, *(f"{value:.2f}" for value in shape(cloud[-1]))))
            for points in cloud:
                axis.plot(*points[:, :2].T, ",")
            axis.set(title=f"{name}, σ = {degrees}°", xlim=(9.5 - 2 * reach, 9.5), aspect="equal")
            axis.set(ylim=(-reach, reach), xlabel="m")
    header = ("Yaw σ", "Samples of", "Mean x", "σ of y", "Mean distance", "σ of distance")
    table("Position after 8 s, m", header, rows)
    common.save(figure, out / "distributions.png")
