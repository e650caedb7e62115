"""Validates the values and covariances that drivers publish."""

from typing import Any

import numpy as np

from inekf_ros.errors import InekfError

MAX_MAGNITUDE = 1e9  # in any SI unit; a larger value is a placeholder or corrupt
_UNMEASURED_VARIANCE = 1e4  # drivers write 99999, 1e6, 1e308 or infinity for an axis they lack
_MIN_VARIANCE = 1e-8  # m² or rad²; keeps the innovation covariance well conditioned


def flat_array(values: Any, name: str, *sizes: int) -> np.ndarray:
    """A flat copy. If ``sizes`` are given, it must have one of them."""
    try:
        array = np.array(values, float).ravel()
    except (TypeError, ValueError, OverflowError):
        raise InekfError(f"{name} needs plain numbers.") from None
    if sizes and array.size not in sizes:
        raise InekfError(f"{name} needs {' or '.join(map(str, sizes))} numbers, not {array.size}.")
    return array


def covariance_matrix(covariance: Any, size: int) -> np.ndarray:
    """From None, one variance, a diagonal or a whole matrix."""
    given = flat_array(0.0 if covariance is None else covariance, "covariance", 1, size, size**2)
    return given.reshape(size, size) if given.size > size else np.diag(given * np.ones(size))


def measured_axes(
    values: np.ndarray, covariance: np.ndarray, default_sigma: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Which axes are measured, and a positive definite covariance.

    A variance of zero or NaN is unknown, and ``default_sigma`` is used. So is one of -1, unless the
    value is zero too: then the axis is not measured (REP 145). Nor is an axis that has a huge
    variance, or a value that is not finite.
    """
    variances = covariance.diagonal().tolist()
    defaults = (np.square(default_sigma) * np.ones(len(values))).tolist()
    measured, is_stated, used_variances = [], [], []
    for value, variance, default in zip(values.tolist(), variances, defaults, strict=True):
        is_unknown = not variance > 0.0
        is_absent = is_unknown and (variance < 0.0 or variances[0] < 0.0) and value == 0.0
        is_huge = variance >= _UNMEASURED_VARIANCE
        measured.append(abs(value) < MAX_MAGNITUDE and not (is_absent or is_huge))
        is_stated.append(measured[-1] and not is_unknown)
        used_variances.append(max(variance, _MIN_VARIANCE) if is_stated[-1] else default)
    N = np.diag(used_variances)
    if np.count_nonzero(covariance) > np.count_nonzero(covariance.diagonal()):
        N = _with_correlations(N, np.where(np.outer(is_stated, is_stated), covariance, 0.0))
    return np.array(measured), N


def _with_correlations(diagonal: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """Add the off-diagonal part of ``stated``, unless the result would not be a covariance."""
    np.fill_diagonal(stated, 0.0)
    if not (np.abs(stated) < _UNMEASURED_VARIANCE).all():
        return diagonal
    whole = diagonal + 0.5 * (stated + stated.T)
    return whole if np.linalg.eigvalsh(whole)[0] > 0.5 * _MIN_VARIANCE else diagonal
