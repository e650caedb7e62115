"""Synthetic images of the textured room, through a lens with distortion."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter

from inekf_ros.config.schema import Config
from inekf_ros.perception.opencv import cv2
from inekf_ros.sim.options import CameraOptions
from inekf_ros.sim.room import CarriedSensor, Room
from inekf_ros.sim.walk import Walk

_DISTORTION = np.array([-0.1, 0.02, 0.001, -0.001, 0.0])  # plumb_bob coefficients

# The walls' texture is one tile of smoothed noise, repeated at three scales.
_TEXEL_SIZES = 0.003, 0.011, 0.04  # m; so that near and far walls both have corners to track
_TILE_SIZE = 512  # texels
_SMOOTHING_SIGMA = 3.0  # texels
_MEAN_GREY = 120.0  # grey levels
_CONTRAST = 25.0  # grey levels, at each scale
_BLACKOUT_EXPOSURE = 0.05  # fraction of the normal exposure


def calibration(camera: CameraOptions, lens: int) -> tuple[np.ndarray, ...]:
    """The intrinsics D, K, R and P, as in CameraInfo. Lens 0 is the left one."""
    focal, width, height = camera.width / 2, camera.width, camera.height
    K = np.array([[focal, 0, (width - 1) / 2], [0, focal, (height - 1) / 2], [0, 0, 1]])
    P = np.column_stack([K, [-focal * camera.baseline * lens, 0, 0]])
    return _DISTORTION, K, np.eye(3), P


def images(
    config: Config, walk: Walk, camera: CameraOptions, lenses: int
) -> Iterator[tuple[int, list[np.ndarray]]]:
    """Yields each frame's timestamp in ns, and its grey image for each lens."""
    sensor, renderer = CarriedSensor(config, walk, "camera"), Renderer(Room(walk), camera)
    times, rng = np.arange(0, sensor.duration, 1 / camera.rate), np.random.default_rng(0)

    def expose(brightness: np.ndarray, exposure: float) -> np.ndarray:
        grey = brightness * exposure * (1 + camera.flicker * rng.uniform(-1, 1))
        grey += camera.noise * rng.standard_normal(grey.shape, np.float32)
        return grey.round().clip(0, 255).astype(np.uint8)

    for t, R, p in zip(times, *sensor.pose(times), strict=True):
        exposure = _BLACKOUT_EXPOSURE if camera.dark[0] <= t < camera.dark[1] else 1.0
        views = (renderer.view(R, p + lens * camera.baseline * R[:, 0]) for lens in range(lenses))
        yield int(walk.stamp_ns[0]) + round(t * 1e9), [expose(view, exposure) for view in views]


class Renderer:
    """Casts one ray per pixel. Texture that is finer than a pixel fades out, to avoid aliasing."""

    def __init__(self, room: Room, camera: CameraOptions) -> None:
        self._room, self._shape = room, (camera.height, camera.width)
        D, K, _, _ = calibration(camera, 0)
        pixels = np.indices(self._shape, float)[::-1].reshape(2, 1, -1).T
        plane = cv2.undistortPoints(np.ascontiguousarray(pixels), K, D).reshape(-1, 2)
        rays = np.vstack([plane.T, np.ones(len(plane))]).astype(np.float32)
        self._rays, self._focal = rays / np.linalg.norm(rays, axis=0), float(K[0, 0])
        noise = np.random.default_rng(0).normal(size=(_TILE_SIZE, _TILE_SIZE))
        smooth = gaussian_filter(noise, _SMOOTHING_SIGMA, mode="wrap")
        self._pattern = np.tanh(2 * smooth / smooth.std()).astype(np.float32)

    def view(self, R_world_camera: np.ndarray, position: np.ndarray) -> np.ndarray:
        rays = R_world_camera.astype(np.float32) @ self._rays
        ranges, walls = self._room.cast(position[:, None], rays)
        x, y, z = position.astype(np.float32)[:, None] + ranges * rays
        along, across = np.where(walls == 0, y, x), np.where(walls == 2, y, z)
        incidence = np.abs(np.where(walls == 0, rays[0], np.where(walls == 1, rays[1], rays[2])))
        footprint = (ranges / (self._focal * incidence)).reshape(self._shape)  # m of wall per pixel
        brightness = np.full(self._shape, _MEAN_GREY, np.float32)
        for texel in _TEXEL_SIZES:
            u, v = ((place / texel).reshape(self._shape) for place in (along, across))
            texture = cv2.remap(self._pattern, u, v, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
            brightness += (
                _CONTRAST * texture * np.clip(2 - footprint / (_SMOOTHING_SIGMA * texel), 0, 1)
            )
        return brightness
