"""Hartley figures 4 and 5: the linearised error against the true one, after a second."""

import numpy as np
from accuracy import table

from inekf_ros import Filter, load_config
from inekf_ros.lie import sek3, so3
from papers import common

STEPS, DT = 1000, 0.001
SCALES = np.linspace(0.0, np.pi / 2, 7)  # rad of attitude error on each axis
NOISE = np.repeat([0.002, 0.04], 3)  # table 1, for each sample


def propagated(form, phi, readings):
    """The belief at the end, from rest with the attitude error ``phi`` and P = ξ ξᵀ.

    The filter adds no noise, so P stays the outer product of the linearly propagated error.
    """
    noiseless = {"imu.gyroscope_noise_density": 1e-9, "imu.accelerometer_noise_density": 1e-9}
    error = np.r_[phi, np.zeros(6)]
    ekf = Filter(
        load_config(common.AS_IN_THE_PAPER, noiseless, form),
        rotation=so3.exp(-phi),
        velocity=np.zeros(3),
        position=np.zeros(3),
        covariance=np.outer(error, error),
    )
    for reading in readings:
        ekf.propagate_imu(DT, reading[:3], reading[3:])
    return ekf.belief()


def mismatches(name, noisy, scales=SCALES):
    """‖true error - propagated error‖ for each scale."""
    rng, form = np.random.default_rng(0), common.FORMS[name]
    readings = rng.normal(size=(STEPS, 6))
    truth, measured = propagated(form, np.zeros(3), readings).X, rng.normal(readings, NOISE * noisy)
    for scale in scales:
        belief = propagated(form, np.full(3, scale), measured)
        X = belief.X
        if name == "InEKF":
            true = sek3.log(truth @ sek3.inverse(X))
        else:
            true = np.append(so3.log(X[:3, :3].T @ truth[:3, :3]), (truth - X)[:3, 3:].T)
        variances, directions = np.linalg.eigh(belief.covariance)
        linear = directions[:, -1] * np.sqrt(variances[-1]) * (scale > 0.0)
        yield min(np.linalg.norm(true - linear), np.linalg.norm(true + linear))  # P has no sign


def main():
    out = common.plots_folder(__doc__)
    figure, axes = common.panels(1, 2, 3.0, sharey=True)
    columns = {}
    for axis, noisy, title in zip(axes, (False, True), ("exact IMU", "noisy IMU"), strict=True):
        for name in common.FORMS:
            values = columns[f"{name}, {title}"] = list(mismatches(name, noisy))
            axis.semilogy(np.degrees(SCALES[1:]), values[1:], "o-", label=name)
        axis.set(title=title, xlabel="attitude error on each axis at the start, °")
    axes[0].set_ylabel("‖true − propagated error‖")
    axes[0].legend()
    rows = zip(np.degrees(SCALES), *columns.values(), strict=True)
    cells = ((f"{angle:.0f}", *(f"{value:.2g}" for value in rest)) for angle, *rest in rows)
    table("‖true − propagated error‖ after 1 s", ("Start, °", *columns), cells)
    common.save(figure, out / "log_linear.png")
