"""Numbers as drivers give them, made fit for the filter."""

from typing import Any

import numpy as np

from inekf_ros.errors import InekfError

ABSURD = 1e9
_UNMEASURED = 1e4  # drivers write 99999, 1e6, 1e308 or infinity for an axis that they lack
_LEAST_VARIANCE = 1e-8


def numbers(values: Any, what: str, *sizes: int) -> np.ndarray:
    """A flat copy, of one of the ``sizes`` if there are any."""
    try:
        array = np.array(values, float).ravel()
    except (TypeError, ValueError, OverflowError):
        raise InekfError(f"{what} needs plain numbers.") from None
    if sizes and array.size not in sizes:
        raise InekfError(f"{what} needs {' or '.join(map(str, sizes))} numbers, not {array.size}.")
    return array


def square(covariance: Any, size: int) -> np.ndarray:
    """From None, one variance, a diagonal or a whole matrix."""
    given = numbers(0.0 if covariance is None else covariance, "covariance", 1, size, size * size)
    return given.reshape(size, size) if given.size > size else np.diag(given * np.ones(size))


def understood(
    values: np.ndarray, covariance: np.ndarray, usual_sigma: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Which axes are measured, and a positive definite covariance.

    Zero and NaN mean an unknown variance. So does -1, unless the value was left at zero too: then
    it marks an absent one (REP 145). A huge variance, or a value that is no number, does as well.
    """
    variances = covariance.diagonal()
    unknown = ~(variances > 0.0)
    absent = unknown & ((variances < 0.0) | (variances[0] < 0.0)) & (values == 0.0)
    measured = ~absent & ~(variances >= _UNMEASURED) & (np.abs(values) < ABSURD)
    known = measured & ~unknown
    diagonal = np.diag(np.where(known, variances.clip(_LEAST_VARIANCE), np.square(usual_sigma)))
    between = np.where(np.outer(known, known) & ~np.eye(len(known), dtype=bool), covariance, 0.0)
    if not between.any() or not (np.abs(between) < _UNMEASURED).all():
        return measured, diagonal
    whole = diagonal + 0.5 * (between + between.T)
    return measured, whole if np.linalg.eigvalsh(whole)[0] > 0.5 * _LEAST_VARIANCE else diagonal
