"""Format tables of numbers as text, several times faster than formatting each number.

Each column becomes an array of characters with a row for each number, padded with NUL.
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from inekf_ros.offline.trajectory import Trajectory

_NANO = 1_000_000_000


def _words(pattern: str) -> np.ndarray:
    """A lookup table of the numbers below 1000 as four characters, each packed into one uint32."""
    return np.array([pattern % number for number in range(1000)], "S4").view(np.uint32)


_LEADING, _FOLLOWING, _AFTER_POINT = _words("%d"), _words("%03d"), _words(".%03d")
_POSITIVE, _NEGATIVE = np.array([",", ",-"], "S4").view(np.uint32)
_SMALL = np.array([f",{sign}{n}" for n in range(100) for sign in ("", "-")], "S4").view(np.uint32)


def decimals(values: np.ndarray) -> np.ndarray:
    """Rows of numbers, each after a comma and with nine decimals."""
    if not (abs(values) < 9e9).all():
        text = np.array([f",{value:.12g}" for value in values.flat], "S20")
        return text.view(np.uint8).reshape(len(values), -1)
    return billionths(np.rint(values * _NANO).astype(np.int64))


def billionths(counts: np.ndarray) -> np.ndarray:
    """Like `decimals` of ``counts`` / 1e9, but exact, for timestamps in nanoseconds."""
    # Division by a constant is far faster than divmod, and `take` than indexing.
    magnitudes = np.abs(counts)
    whole: np.ndarray = magnitudes // _NANO
    fraction = (magnitudes - whole * _NANO).astype(np.uint32)
    words = _whole_words(whole, counts < 0)
    thousandths, millionths = fraction // 1_000_000, fraction // 1000
    words[..., -3] = _AFTER_POINT.take(thousandths)
    words[..., -2] = _FOLLOWING.take(millionths - 1000 * thousandths)
    words[..., -1] = _FOLLOWING.take(fraction - 1000 * millionths)
    return words.view(np.uint8).reshape(len(counts), -1)


def _whole_words(whole: np.ndarray, is_negative: np.ndarray) -> np.ndarray:
    """The words of each comma, sign and whole part, followed by room for three more."""
    if (largest := whole.max()) < 100:
        words = np.empty((*whole.shape, 4), np.uint32)
        words[..., 0] = _SMALL.take(2 * whole + is_negative)
        return words
    groups = (len(str(largest)) + 2) // 3
    words = np.empty((*whole.shape, groups + 4), np.uint32)
    words[..., 0] = np.where(is_negative, _NEGATIVE, _POSITIVE)
    for group in range(groups, 1, -1):
        higher = whole // 1000
        digits, shown = whole - 1000 * higher, (whole > 0) | (group == groups)
        words[..., group] = np.where(higher, _FOLLOWING[digits], _LEADING[digits] * shown)
        whole = higher
    words[..., 1] = _LEADING.take(whole) * (groups == 1 or whole > 0)
    return words


def integers(values: np.ndarray) -> np.ndarray:
    """Rows of integers from a narrow range, each after a comma."""
    if not values.size:
        return np.empty((len(values), 0), np.uint8)
    low, high = int(values.min()), int(values.max())
    text = np.array([f",{value}" for value in range(low, high + 1)], "S")
    return text[values.astype(np.intp) - low].view(np.uint8).reshape(len(values), -1)


def lines(columns: list[np.ndarray], separator: bytes) -> bytearray:
    """The rows' text, each without its first comma."""
    newlines = np.full((len(columns[0]), 1), ord("\n"), np.uint8)
    parts = [columns[0][:, 1:], *columns[1:], newlines]
    text = bytearray(sum(part.size for part in parts))  # filled in place, which saves a copy
    np.concatenate(parts, axis=1, out=np.frombuffer(text, np.uint8).reshape(len(newlines), -1))
    return text.translate(bytes.maketrans(b",", separator), b"\0")


def pose_columns(poses: Trajectory) -> list[np.ndarray]:
    return [billionths(poses.stamp_ns), decimals(np.hstack([poses.position, poses.quat_xyzw]))]


def write_tum(path: Path, poses: Trajectory) -> None:
    with path.open("wb") as file:
        for first in range(0, len(poses), 10_000):
            file.write(lines(pose_columns(poses[first : first + 10_000]), b" "))


def csv_header(names: Iterable[str]) -> bytes:
    return f"{','.join(map(_csv_cell, names))}\n".encode()


def _csv_cell(name: str) -> str:
    """``name``, quoted if needed, so that no character in it can start a new cell or a formula."""
    if all(character.isalnum() or character in "_-./" for character in name):
        return name
    return '"{}"'.format(printable(name).replace('"', '""'))


def printable(name: str) -> str:
    """``name`` with line breaks and other control characters escaped."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in name)
