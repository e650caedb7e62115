"""Reads and writes point clouds as PLY files. A cloud is `x`, `y`, `z` and other named arrays."""

from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from inekf_ros.errors import InekfError

_NAMES = {"i1": "char", "u1": "uchar", "i2": "short", "u2": "ushort", "i4": "int", "u4": "uint"}
_NAMES |= {"f4": "float", "f8": "double"}
_CODES = {alias: code for code, name in _NAMES.items() for alias in (name, np.dtype(code).name)}
_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}


def write_ply(path: Path, cloud: Mapping[str, np.ndarray]) -> None:
    """In binary. PLY has no 64-bit integers, so those become doubles. Raises OSError."""
    codes = {name: v.dtype.str[1:] for name, v in cloud.items()}
    codes = {name: code if code in _NAMES else "f8" for name, code in codes.items()}
    points = np.empty(len(cloud["x"]), [(name, "<" + code) for name, code in codes.items()])
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
    for name, code in codes.items():
        points[name] = cloud[name]
        header.append(f"property {_NAMES[code]} {name}")
    temporary = path.with_name(f".{path.name}.part")  # a full disk must not destroy the old file
    try:
        temporary.write_bytes("\n".join([*header, "end_header\n"]).encode() + points.tobytes())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def read_ply(path: Path) -> dict[str, np.ndarray]:
    """The vertices of a text or binary file."""
    try:
        with path.open("rb") as file:
            order, count, properties = _read_header(file)
            content = file.read()
        if order:
            points = np.frombuffer(
                content, [(name, order + code) for name, code in properties], count
            )
            return {name: points[name].astype(code) for name, code in properties}
        table = np.array(content.split()[: count * len(properties)], float)
        columns = table.reshape(count, len(properties)).T
        return {name: v.astype(code) for (name, code), v in zip(properties, columns, strict=True)}
    except OSError as error:
        raise InekfError(f"Cannot read {path}: {error.strerror}.") from None
    except (LookupError, OverflowError, ValueError):
        raise InekfError(
            f"{path} is truncated, or is not a PLY file with its vertices first. Write it again."
        ) from None


def _read_header(file: BinaryIO) -> tuple[str, int, list[tuple[str, str]]]:
    """The byte order, the number of vertices, and the name and type of each property."""
    order, counts, properties = "", [], []
    for line in file:
        match line.decode(errors="replace").split():
            case ["format", form, _]:
                order = _ORDERS[form]
            case ["element", name, count]:
                counts.append((name, int(count)))
            case ["property", kind, *_, name] if len(counts) == 1:
                properties.append((name, _CODES[kind]))
            case ["end_header"] if counts[0][0] == "vertex" and counts[0][1] >= 0:
                return order, counts[0][1], properties
    raise ValueError
