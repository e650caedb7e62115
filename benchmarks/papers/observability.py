"""Hartley section 5.4: whether each filter keeps position and yaw unobservable."""

import numpy as np
from accuracy import table
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from inekf_ros import Filter
from inekf_ros.core.belief import to_ordinary_error
from inekf_ros.kernels.small import skew
from inekf_ros.lie import sek3
from papers import common

DT = 0.002
H = np.hstack([np.zeros((3, 6)), -np.eye(3), np.eye(3)])  # eq. 20, for one foot


def begin(name):
    log, velocity = common.straight_walk(noisy=True)
    log = log.configured(common.FORMS[name])
    R = Rotation.from_quat(log.truth.quat_xyzw[0]).as_matrix()
    P = common.uncertain_heading(velocity, common.TABLE_1[0], common.TABLE_1[:3])
    return log, common.started(log, R, velocity, P)


def singular_values(name):
    """Of [H; H Φ; H Φ Φ; ...] over one stance, linearised where the filter linearised it."""
    log, estimator = begin(name)
    down = log.signals[:, 0] > 0
    first = 1001 + np.argmax(down[1001:] & ~down[1000:-1])
    log[1 : first + 1].run(estimator=estimator)
    A = np.zeros((12, 12))
    A[3:6, :3], A[6:9, 3:6] = skew(np.array([0.0, 0.0, -log.config.filter.gravity])), np.eye(3)
    own = (lambda X: np.eye(12)) if name == "InEKF" else to_ordinary_error
    Phi, rows = np.eye(12), []
    for row in range(first + 1, first + np.argmin(down[first:])):
        X = estimator.belief().X[:6, :6]
        ahead = Filter(
            log.config, rotation=X[:3, :3], velocity=X[:3, 3], position=X[:3, 4], covariance=0.0
        )
        ahead.propagate_imu(DT, log.gyroscope[row], log.accelerometer[row])
        X_ahead = sek3.element(ahead.rotation, np.array([ahead.velocity, ahead.position, X[:3, 5]]))
        Phi = own(X_ahead) @ expm(A * DT) @ np.linalg.solve(own(X), Phi)
        rows.append(H @ np.linalg.solve(own(X_ahead), Phi))
        log[row : row + 1].run(estimator=estimator)
    return np.linalg.svd(np.vstack(rows), compute_uv=False)


def sigmas(name):
    """Times, and the published σ of position (m) and of attitude (degrees)."""
    log, estimator = begin(name)
    estimates, _ = log[1:].run(estimator=estimator)
    sigma = np.sqrt(np.einsum("nii->ni", estimates.pose_covariance))
    return log.t[1:], np.c_[sigma[:, :3], np.degrees(sigma[:, 3:])]


def main():
    out = common.plots_folder(__doc__)
    figure, axes = common.panels(1, 3, 2.8)
    rows = []
    for name in common.FORMS:
        values, (t, sigma) = singular_values(name), sigmas(name)
        unobservable = np.sum(values < 1e-10 * values[0])
        rows.append((name, str(unobservable), f"{values[8]:.1g}", *(f"{s:.2f}" for s in sigma[-1])))
        axes[0].semilogy(np.arange(1, 13), np.maximum(values, 1e-17), "o", label=name)
        axes[1].semilogy(t, sigma[:, 3])
        axes[2].plot(t, sigma[:, 5])
    axes[0].set(title="observability: singular values")
    axes[0].legend()
    axes[1].set(title="σ of roll, °", xlabel="s")
    axes[2].set(title="σ of yaw, °", xlabel="s", ylim=(0, None))
    header = ("Filter", "Unobservable directions", "9th singular value")
    parts = ("x, m", "y, m", "z, m", "roll, °", "pitch, °", "yaw, °")
    table("From σ = 0.1 m and 30°, and σ after 8 s", (*header, *parts), rows)
    common.save(figure, out / "observability.png")
