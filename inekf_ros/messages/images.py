"""Decode sensor_msgs/Image and CompressedImage into grey arrays of 8 or 16 bits."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.messages.layout import DamagedMessage, MessageLayout
from inekf_ros.messages.schema import Schema
from inekf_ros.messages.stage import Stamped
from inekf_ros.perception.opencv import cv2

_SIZES = "height", "width", "step", "is_bigendian"
_JPEG, _JPEG_SCAN, _JPEG_END = b"\xff\xd8", b"\xff\xda", b"\xff\xd9"
_MIN_SIZE = 16  # pixels on a side; a smaller image is too small to track in


class _Encoding(NamedTuple):
    kind: str  # the dtype of one channel
    channels: int
    to_grey: int | None = None  # OpenCV's conversion code; without one, `grey_channel` is used
    grey_channel: int = 0


def _encodings() -> dict[str, _Encoding]:
    known = dict.fromkeys(("nv12", "nv21", "nv24"), _Encoding("u1", 1))  # Y is the first plane
    known |= dict.fromkeys(("yuv422", "uyvy"), _Encoding("u1", 2, grey_channel=1))
    known |= dict.fromkeys(("yuv422_yuy2", "yuyv"), _Encoding("u1", 2))
    for bits, kind in ((8, "u1"), (16, "u2")):
        known[f"mono{bits}"] = known[f"{bits}UC1"] = _Encoding(kind, 1)
        for order in ("rgb", "bgr", "rgba", "bgra"):
            colour = _Encoding(kind, len(order), getattr(cv2, f"COLOR_{order.upper()}2GRAY"))
            known[f"{order}{bits}"] = known[f"{bits}UC{len(order)}"] = colour
        # OpenCV names a Bayer pattern by the second and third pixels of its second row.
        for order, name in (("rggb", "BG"), ("bggr", "RG"), ("gbrg", "GR"), ("grbg", "GB")):
            to_grey = getattr(cv2, f"COLOR_Bayer{name}2GRAY")
            known[f"bayer_{order}{bits}"] = _Encoding(kind, 1, to_grey)
    return known


_ENCODINGS = _encodings()


def image_reader(schema: Schema) -> Stamped[np.ndarray]:
    for paths, bind in ((*_SIZES, "encoding", "data"), _raw), (("format", "data"), _compressed):
        if all(map(schema.has, paths)):
            return Stamped(schema, paths, bind)
    raise InekfError(f"it carries {schema.name}. Choose a topic of Image or CompressedImage.")


def _raw(layout: MessageLayout) -> Callable[[bytes], np.ndarray]:
    name, span = "".join(layout.texts("encoding")), layout.span("data")
    if name not in _ENCODINGS:
        raise InekfError(
            f"the image encoding '{name:.40}' is unknown, so nothing is tracked. Have the driver "
            "publish mono, colour, Bayer or YUV images, such as mono8 or bgr8."
        )
    encoding, sizes = _ENCODINGS[name], [layout.numbers(path) for path in _SIZES]

    def read(data: bytes) -> np.ndarray:
        height, width, step, is_big = (size(data)[0] for size in sizes)
        kind, content = np.dtype("<>"[bool(is_big)] + encoding.kind), memoryview(data)[span]
        pixel = encoding.channels * kind.itemsize
        step = max(step, width * pixel)
        if min(height, width) < _MIN_SIZE or (height - 1) * step + width * pixel > len(content):
            raise DamagedMessage(
                f"its {len(content)} bytes do not hold an image of {width}×{height}"
            )
        shape, strides = (height, width, encoding.channels), (step, pixel, kind.itemsize)
        pixels = np.ndarray(shape, kind, content, 0, strides)
        return _grey(np.ascontiguousarray(pixels, encoding.kind), encoding)

    return read


def _compressed(layout: MessageLayout) -> Callable[[bytes], np.ndarray]:
    form, span = "".join(layout.texts("format")), layout.span("data")
    original = form.partition(";")[0]  # image_transport writes "bayer_rggb8; jpeg compressed"
    encoding = _ENCODINGS.get(original) if original.startswith("bayer") else None

    def read(data: bytes) -> np.ndarray:
        content = data[span]
        if content.startswith(_JPEG) and content.rfind(_JPEG_END) <= content.rfind(_JPEG_SCAN):
            raise DamagedMessage("its JPEG is truncated")  # OpenCV would fill in the rest
        try:
            flags = cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION
            image = cv2.imdecode(np.frombuffer(content, np.uint8), flags)
        except cv2.error:
            image = None
        if image is None or min(image.shape) < _MIN_SIZE:
            raise DamagedMessage(
                f"its data, of the format '{form:.60}', is not a complete JPEG or PNG"
            )
        return _grey(image, encoding) if encoding else image

    return read


def _grey(pixels: np.ndarray, encoding: _Encoding) -> np.ndarray:
    if encoding.to_grey is None:
        return pixels[..., encoding.grey_channel]
    return cv2.cvtColor(pixels, encoding.to_grey)
