"""Images of the room, whose walls are blotched at several scales, through a distorting lens."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter

from inekf_ros.config.schema import Config
from inekf_ros.perception.opencv import cv2
from inekf_ros.sim.options import Camera
from inekf_ros.sim.room import Carried, Room
from inekf_ros.sim.walk import Walk

_DISTORTION = np.array([-0.1, 0.02, 0.001, -0.001, 0.0])
_TEXELS = 0.003, 0.011, 0.04  # m, at each scale
_TILE, _BLOTCH = 512, 3.0  # texels: the pattern's period, and its smoothing
_GREY, _CONTRAST, _DARK = 120.0, 25.0, 0.05  # the last is the exposure of a black image


def calibration(camera: Camera, lens: int) -> tuple[np.ndarray, ...]:
    """D, K, R and P, as in CameraInfo. Lens 0 is the left."""
    focal, width, height = camera.width / 2, camera.width, camera.height
    K = np.array([[focal, 0, (width - 1) / 2], [0, focal, (height - 1) / 2], [0, 0, 1]])
    P = np.column_stack([K, [-focal * camera.baseline * lens, 0, 0]])
    return _DISTORTION, K, np.eye(3), P


def images(
    config: Config, walk: Walk, camera: Camera, lenses: int
) -> Iterator[tuple[int, list[np.ndarray]]]:
    """Each frame's stamp, and its grey image for each lens."""
    sensor, renderer = Carried(config, walk, "camera"), Renderer(Room(walk), camera)
    times, rng = np.arange(0, sensor.duration, 1 / camera.rate), np.random.default_rng(0)

    def expose(brightness: np.ndarray, exposure: float) -> np.ndarray:
        grey = brightness * exposure * (1 + camera.flicker * rng.uniform(-1, 1))
        grey += camera.noise * rng.standard_normal(grey.shape, np.float32)
        return grey.round().clip(0, 255).astype(np.uint8)

    for t, R, p in zip(times, *sensor.pose(times), strict=True):
        exposure = _DARK if camera.dark[0] <= t < camera.dark[1] else 1.0
        views = (renderer.view(R, p + lens * camera.baseline * R[:, 0]) for lens in range(lenses))
        yield int(walk.stamp_ns[0]) + round(t * 1e9), [expose(view, exposure) for view in views]


class Renderer:
    """Casts one ray for each pixel. A scale fades where it is finer than the pixels."""

    def __init__(self, room: Room, camera: Camera) -> None:
        self._room, self._shape = room, (camera.height, camera.width)
        D, K, _, _ = calibration(camera, 0)
        pixels = np.indices(self._shape, float)[::-1].reshape(2, 1, -1).T
        plane = cv2.undistortPoints(np.ascontiguousarray(pixels), K, D).reshape(-1, 2)
        rays = np.vstack([plane.T, np.ones(len(plane))]).astype(np.float32)
        self._rays, self._focal = rays / np.linalg.norm(rays, axis=0), float(K[0, 0])
        noise = np.random.default_rng(0).normal(size=(_TILE, _TILE))
        smooth = gaussian_filter(noise, _BLOTCH, mode="wrap")
        self._pattern = np.tanh(2 * smooth / smooth.std()).astype(np.float32)

    def view(self, R_world_camera: np.ndarray, position: np.ndarray) -> np.ndarray:
        rays = R_world_camera.astype(np.float32) @ self._rays
        ranges, walls = self._room.cast(position[:, None], rays)
        x, y, z = position.astype(np.float32)[:, None] + ranges * rays
        along, across = np.where(walls == 0, y, x), np.where(walls == 2, y, z)
        incidence = np.abs(np.where(walls == 0, rays[0], np.where(walls == 1, rays[1], rays[2])))
        footprint = (ranges / (self._focal * incidence)).reshape(self._shape)  # m of wall a pixel
        brightness = np.full(self._shape, _GREY, np.float32)
        for texel in _TEXELS:
            u, v = ((place / texel).reshape(self._shape) for place in (along, across))
            blotches = cv2.remap(self._pattern, u, v, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
            brightness += _CONTRAST * blotches * np.clip(2 - footprint / (_BLOTCH * texel), 0, 1)
        return brightness
