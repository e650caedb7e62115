"""A spinning lidar in the room: each firing is from the pose at its own time."""

from collections.abc import Iterator

import numpy as np

from inekf_ros.config.schema import Config
from inekf_ros.messages.clouds import Cloud
from inekf_ros.sim.curves import X, Y, Z, about, rotate
from inekf_ros.sim.options import Lidar
from inekf_ros.sim.room import Carried, Room
from inekf_ros.sim.walk import Walk

_FAN = np.radians(15)


def scans(config: Config, walk: Walk, lidar: Lidar) -> Iterator[tuple[int, Cloud]]:
    """Each turn's first stamp, and its points with Velodyne's fields."""
    room, sensor, rng = Room(walk), Carried(config, walk, "lidar"), np.random.default_rng(0)
    phases = np.arange(lidar.firings) / lidar.firings
    fan = about(Y, np.linspace(_FAN, -_FAN, lidar.beams)) @ X
    rays = rotate(about(Z, -2 * np.pi * phases)[:, None], fan)  # by firing and beam
    times = np.repeat(phases / lidar.rate, lidar.beams).astype(np.float32)
    rings = np.tile(np.arange(lidar.beams, dtype=np.uint16), lidar.firings)
    for turn in range(int(sensor.duration * lidar.rate)):
        R, p = sensor.pose((turn + phases) / lidar.rate)
        rays_world = rotate(R[:, None], rays).reshape(-1, 3)
        ranges, walls = room.cast(np.repeat(p, lidar.beams, axis=0).T, rays_world.T)
        x, y, z = (rays.reshape(-1, 3).T * rng.normal(ranges, lidar.noise)).astype(np.float32)
        intensity = (100 + 10 * walls).astype(np.float32)  # tells the walls of each axis apart
        cloud = {"x": x, "y": y, "z": z, "intensity": intensity, "ring": rings}
        stamp_ns = int(walk.stamp_ns[0]) + round(turn * 1e9 / lidar.rate)
        yield stamp_ns, cloud | {"time": times} if lidar.is_timed else cloud
