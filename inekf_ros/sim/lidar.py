"""A spinning lidar in the room. Each firing uses the pose at its own time, so scans are skewed."""

from collections.abc import Iterator

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.lie.arrays import rotate
from inekf_ros.messages.clouds import Cloud
from inekf_ros.sim.curves import X, Y, Z, about
from inekf_ros.sim.options import LidarOptions
from inekf_ros.sim.room import CarriedSensor, Room
from inekf_ros.sim.walk import Walk

_HALF_VERTICAL_FOV = np.radians(15)  # rad, as on a Velodyne VLP-16


def scans(config: Config, walk: Walk, lidar: LidarOptions) -> Iterator[tuple[int, Cloud]]:
    """Yields each scan's start time in ns, and its points with Velodyne's fields."""
    room, sensor, rng = Room(walk), CarriedSensor(config, walk, "lidar"), np.random.default_rng(0)
    phases = np.arange(lidar.firings) / lidar.firings
    fan = about(Y, np.linspace(_HALF_VERTICAL_FOV, -_HALF_VERTICAL_FOV, lidar.beams)) @ X
    rays = rotate(about(Z, -2 * np.pi * phases)[:, None], fan)  # by firing and beam
    times = np.repeat(phases / lidar.rate, lidar.beams).astype(np.float32)
    rings = np.tile(np.arange(lidar.beams, dtype=np.uint16), lidar.firings)
    for turn in range(int(sensor.duration * lidar.rate)):
        R, p = sensor.pose((turn + phases) / lidar.rate)
        rays_world = rotate(R[:, None], rays).reshape(-1, 3)
        ranges, walls = room.cast(np.repeat(p, lidar.beams, axis=0).T, rays_world.T)
        x, y, z = (rays.reshape(-1, 3).T * rng.normal(ranges, lidar.noise)).astype(np.float32)
        intensity = (100 + 10 * walls).astype(np.float32)  # identifies the wall's axis
        cloud = {"x": x, "y": y, "z": z, "intensity": intensity, "ring": rings}
        stamp_ns = int(walk.stamp_ns[0]) + round(turn * 1e9 / lidar.rate)
        yield stamp_ns, cloud | {"time": times} if lidar.is_timed else cloud
