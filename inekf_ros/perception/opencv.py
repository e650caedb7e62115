"""OpenCV, which only images need. Import it from here, to get a clear error if it is missing."""

from typing import Any

from inekf_ros.errors import InekfError
from inekf_ros.installing import pip_command

try:
    import cv2 as _cv2
except ImportError as error:
    raise InekfError(
        f"camera.image_topic needs OpenCV, which cannot be loaded ({error}). Run `apt install "
        f"python3-opencv` or `{pip_command('opencv-python-headless')}`."
    ) from None

cv2: Any = _cv2  # its type stubs differ between versions
cv2.setNumThreads(1)  # leaves the other cores to the estimator
