"""Read a camera's intrinsics from its CameraInfo, and pass them to the estimator."""

from typing import TYPE_CHECKING

import numpy as np

from inekf_ros.errors import InekfError
from inekf_ros.messages.layout import MessageLayout
from inekf_ros.messages.schema import Schema
from inekf_ros.messages.sensors import Report, SampleHandler

if TYPE_CHECKING:
    from inekf_ros.estimator.buffered import BufferedEstimator

_WINDOW = "binning_x", "binning_y", "roi.x_offset", "roi.y_offset"


class CameraInfoReader:
    """Ignores the timestamp, because a CameraInfo may be published only once."""

    def __init__(
        self, estimator: "BufferedEstimator", schema: Schema, report: Report, is_right: bool
    ) -> None:
        self._estimator, self._report, self._is_right = estimator, report, is_right
        matrices = "KDRP" if schema.has("K") else "kdrp"  # the field names are upper case in ROS 1
        self.paths = [*matrices, *_WINDOW, "distortion_model"]
        if not all(map(schema.has, self.paths)):
            raise InekfError(f"it carries {schema.name}. Choose a topic of sensor_msgs/CameraInfo.")
        self._last = ""

    def bind(self, layout: MessageLayout) -> SampleHandler:
        parts = [layout.numbers(path) for path in self.paths[:-1]]
        model = "".join(layout.texts("distortion_model"))

        def feed(_: int, data: bytes) -> None:
            K, D, R, P, *window = info = [part(data) for part in parts]
            if (content := repr((info, model))) == self._last:
                return
            self._last = content
            try:
                cropped = _as_published(K, np.ravel(window))
                self._estimator.add_camera_info(cropped, D, model, R, P, right=self._is_right)
            except InekfError as error:
                self._report("camera-info", f"{error} Until then this camera is not used.")

        return feed


def _as_published(K: tuple, window: np.ndarray) -> np.ndarray:
    """Adjust K, which describes the full sensor, for binning and a region of interest (REP 104)."""
    cropped = np.reshape(K, (3, 3)).copy()
    cropped[:2, 2] -= window[2:]
    cropped[:2] /= np.maximum(window[:2, None], 1)
    return cropped
