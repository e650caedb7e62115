"""The layout of the error state: which rows of ξ and P belong to which named block."""

from typing import NamedTuple


class Block(NamedTuple):
    name: str
    first_row: int
    width: int


class Layout:
    """Hands out blocks. A block is referred to by its first row, and the IMU's come first."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        for name in ("attitude", "velocity", "position", "gyroscope_bias", "accelerometer_bias"):
            self.add(name)

    def add(self, name: str, width: int = 3) -> int:
        """Reserve ``width`` rows. They hold nothing until the state is augmented with them."""
        first_row = sum(block.width for block in self.blocks)
        self.blocks.append(Block(name, first_row, width))
        return first_row

    @property
    def rows(self) -> int:
        """The size of P. It is padded, since kernels read and write three rows at a time."""
        last = self.blocks[-1]
        return _whole_triples(last.first_row + _whole_triples(last.width))

    def triples(self) -> tuple[list[str], list[int]]:
        """A label for each three rows, and those rows, with -1 to fill up a narrow block."""
        labels, rows = [], []
        for name, first_row, width in self.blocks:
            padded = _whole_triples(width)
            labels += [name] if padded == 3 else [f"{name}_{k}" for k in range(padded // 3)]
            rows += [first_row + k if k < width else -1 for k in range(padded)]
        return labels, rows


def _whole_triples(rows: int) -> int:
    return -(-rows // 3) * 3


IMU_BLOCKS = tuple(block.first_row for block in Layout().blocks)
ATTITUDE, VELOCITY, POSITION, GYROSCOPE_BIAS, ACCELEROMETER_BIAS = IMU_BLOCKS
