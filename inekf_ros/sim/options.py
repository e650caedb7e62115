"""The simulator's options. Times count from the first sample."""

import math
from dataclasses import dataclass

from inekf_ros.errors import InekfError


def require(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise InekfError(f"The simulator's {name} is {value}. Choose from {low:g} to {high:g}.")


@dataclass(frozen=True)
class Gait:
    """How the robot moves."""

    speed: float = 0.5  # m/s along the base's x
    turn_rate: float = 0.1  # rad/s
    start: float = 1.0  # s; stands until then. Negative starts in mid-stride; inf never walks
    stop: float = math.inf  # s; at rest from then on
    period: float | None = None  # s, of one stride; None: from the robot's height
    duty: float = 0.6  # fraction of a stride in stance; below 0.5 there are flight phases
    heel_toe: float = 0.0  # rad that a flat or line foot pitches over its heel and its toe
    splay: float = 0.0  # m by which each wheel is set outward, which gives it camber
    drop: float = 0.0  # m that the robot falls, starting at the first sample
    tilt: tuple[float, float] = (0.0, 0.0)  # rad of roll and pitch, until the walk starts
    sway: float = 0.0  # rad by which the trunk slowly turns and leans over its stance feet
    sway_start: float = 0.0  # s
    sway_period: float = 8.0  # s

    def __post_init__(self) -> None:
        require("speed", self.speed, -20, 20)
        require("turn rate", self.turn_rate, -20, 20)
        require("start", self.start, -1000, math.inf)
        require("period", self.period or 1, 0.05, 100)
        require("duty", self.duty, 0.05, 0.95)
        require("drop", self.drop, 0, 10)


@dataclass(frozen=True)
class Ground:
    """What the robot walks on. Slope and steps rise along the world's x."""

    slope: float = 0.0  # rad
    step_height: float = 0.0  # m
    step_length: float = 1.0  # m
    sink: float = 0.0  # m that each foot sinks after touchdown
    slip: float = 0.0  # m that a slipping foot slides back
    slip_every: int = 3  # every n-th step of each foot slips


@dataclass(frozen=True)
class Sensors:
    """Random sensor errors, added to the config's noise densities.

    Sizes are standard deviations, unless stated otherwise.
    """

    gyroscope_bias: float = 0.002  # rad/s, at the start
    accelerometer_bias: float = 0.02  # m/s², at the start
    velocity_noise: float = 0.02  # rad/s
    effort_noise: float = 0.1  # Nm
    force_noise: float = 1.0  # N
    force_gain: float = 1.0  # counts per N
    force_offset: float = 0.0  # counts; each foot draws its own between 0 and this
    force_wander: float = 0.0  # counts/√s
    # s; each touchdown is flagged early by a time in this range
    early_flags: tuple[float, float] = (0.0, 0.0)
    chatter: float = 0.0  # probability that a flag within 30 ms of a transition is wrong
    wraps: bool = False  # the wheels' angles wrap to ±π, and otherwise grow without bound
    creep: bool = False  # stance feet do a random walk at `contacts.slip_noise_density`


@dataclass(frozen=True)
class CameraOptions:
    """A global-shutter camera with a 90° horizontal field of view, or a stereo pair of them."""

    width: int = 400
    height: int = 300
    rate: float = 20.0  # Hz
    baseline: float = 0.1  # m
    noise: float = 2.0  # grey levels
    flicker: float = 0.1  # fraction by which the exposure varies from image to image
    dark: tuple[float, float] = (0.0, 0.0)  # s; the start and end of a blackout


@dataclass(frozen=True)
class LidarOptions:
    """A spinning lidar with a vertical field of view of ±15°."""

    beams: int = 16
    firings: int = 900  # per revolution
    rate: float = 10.0  # revolutions per second
    noise: float = 0.01  # m, standard deviation of a range
    is_timed: bool = True  # False omits the per-point times
