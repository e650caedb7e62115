"""The time offset of the contact sensor, by cross-correlation with what the legs say.

Where the joints report efforts, the reference is the ground's force that explains them. Otherwise
it is the probability that the fit gives each foot of being planted, which is far less exact.
"""

from collections.abc import Sequence

import numpy as np

from inekf_ros.offline.calibrate.geometry import apply, dot, transposed
from inekf_ros.offline.calibrate.residuals import UP
from inekf_ros.offline.calibrate.segment import STEP
from inekf_ros.offline.calibrate.segment_fit import SegmentFit

_DELAYS = np.linspace(-0.08, 0.08, 161)  # s; less than half of any gait's period
_BLOCKS = 10  # of the jackknife
_LEAST_CORRELATION = 0.3  # below which the sensor does not show the steps
_DAMPING = 1e-3  # of the Jacobian's square; a straight leg says nothing of the force along it
_MISMATCH = 0.02  # s of standard deviation for each unit that the correlation lacks from 1
# The least standard deviations (s).
_OF_TWO_FORCES = 0.003  # the legs' own inertia shifts the peak
_OF_ANY_OTHER = 0.012  # a threshold does, and so does the time that a foot takes to settle


def contact_delay(parts: Sequence[SegmentFit], x: np.ndarray) -> tuple[float, float] | None:
    """What to add to the contacts' stamps, and its standard deviation (s), if the walk shows it."""
    sensed = [(part, part.segment.contacts) for part in parts if part.segment.contacts]
    if not sensed:
        return None
    unknowns = parts[0].unknowns
    has_efforts = bool(unknowns.kinds["compliance"].labels)
    legs = [(_load(p, x) if has_efforts else p.weights.planted)[p.counted] for p, _ in sensed]
    reference = _standardised(np.vstack(legs))
    by_block = []  # [delay, block]
    for delay in _DELAYS:
        signals = [signal.at(delay - STEP / 2)[:-1][part.counted] for part, signal in sensed]
        products = (_standardised(np.vstack(signals)) * reference).mean(axis=1) / len(reference)
        by_block.append([block.sum() for block in np.array_split(products, _BLOCKS)])
    correlation = np.sum(by_block, axis=1)
    best = float(_DELAYS[correlation.argmax()])
    if correlation.max() < _LEAST_CORRELATION or abs(best) == _DELAYS[-1]:
        return None
    without_a_block = _DELAYS[(correlation[:, None] - by_block).argmax(axis=0)]
    are_forces = has_efforts and unknowns.config.contacts.source == "force"
    systematic = _OF_TWO_FORCES if are_forces else _OF_ANY_OTHER
    jackknife = np.sqrt(_BLOCKS - 1) * without_a_block.std()
    return best, float(np.linalg.norm([jackknife, systematic, _MISMATCH * (1 - correlation.max())]))


def _load(part: SegmentFit, x: np.ndarray) -> np.ndarray:
    """[step, foot]: the upward part of the f that best explains τ = -Jᵀ f."""
    unknowns, segment = part.unknowns, part.segment
    minus_J = unknowns.feet(segment, x).jacobian[:, :, :3, unknowns["joint_zero"]]
    efforts = segment.efforts.at(x[unknowns["time_offset"]].item())[:, None]
    square = minus_J @ transposed(minus_J)
    square += _DAMPING * np.einsum("...ii", square)[..., None, None] * np.eye(3) + 1e-12 * np.eye(3)
    load = dot(apply(np.linalg.inv(square), apply(minus_J, efforts)), part.states[:, None, UP])
    return (load[:-1] + load[1:]).clip(0) / 2


def _standardised(columns: np.ndarray) -> np.ndarray:
    return (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-12)
