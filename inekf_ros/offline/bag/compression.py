"""Decompression with a size limit, which returns as much as it can of truncated data."""

import sys
from pathlib import Path
from typing import Any

from inekf_ros.offline.bag.base import DamageError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
MAX_CHUNK_BYTES = 512 << 20  # bytes; recorders write 1 MB, or one message


def decompress(method: str, data: bytes, size: int = MAX_CHUNK_BYTES) -> bytes:
    """Return at most ``size`` bytes, and fewer if ``data`` is truncated. Raises DamageError."""
    if size > MAX_CHUNK_BYTES:
        raise DamageError(f"a chunk of {size} bytes")
    if method in ("", "none"):
        return data
    try:
        frames = []
        while data and size > 0:
            decompressor = _decompressor(method)
            frames.append(decompressor.decompress(data, size))
            data, size = decompressor.unused_data, size - len(frames[-1])
    except (OSError, RuntimeError, zstd.ZstdError) as error:
        raise DamageError(str(error)) from None
    return b"".join(frames)


def decompress_file(source: Path, target: Path) -> bool:
    """Decompress a .zstd file as far as possible. Returns whether it was complete."""
    with zstd.open(source) as packed, target.open("wb") as plain:
        try:
            while piece := packed.read1(1 << 17):
                plain.write(piece)
        except (EOFError, zstd.ZstdError):
            return False
    return True


def _decompressor(method: str) -> Any:
    if method == "zstd":
        return zstd.ZstdDecompressor()
    if method == "lz4":
        from lz4.frame import LZ4FrameDecompressor

        return LZ4FrameDecompressor()
    if method == "bz2":
        from bz2 import BZ2Decompressor

        return BZ2Decompressor()
    raise DamageError(f"the compression {method!r}")
