"""The trajectories of the trunk and the feet, as functions of continuous time."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BPoly

from inekf_ros.lie.arrays import rotate
from inekf_ros.sim.curves import X, Y, Z, about, ease, smoothstep, smoothstep_integral
from inekf_ros.sim.options import Gait, Ground
from inekf_ros.sim.robot import Robot

_FAR_TIME = 1e6  # s; the first stance starts this long ago, and the last one ends this late


@dataclass(frozen=True, eq=False)
class Footsteps:
    """One foot's stance phases, one in each row."""

    knots: np.ndarray  # times of touchdown, full load, start of unloading and lift-off
    footholds: np.ndarray  # where the foot lands, in the world
    headings: np.ndarray

    def stance_at(self, t: np.ndarray) -> np.ndarray:
        """The index of the latest stance phase that has started at each time."""
        return np.maximum(np.searchsorted(self.knots[:, 0], t, "right") - 1, 0)

    def swing(self, t: np.ndarray) -> np.ndarray:
        """The progress of the swing phase, from 0 to 1. It is 0 in stance."""
        stance = self.stance_at(t)
        lift, land = self.knots[stance, 3], np.append(self.knots[1:, 0], 2 * _FAR_TIME)[stance]
        return np.maximum(t - lift, 0) / (land - lift)

    def planted(self, t: np.ndarray) -> np.ndarray:
        return (self.swing(t) == 0) & (t >= self.knots[0, 0])

    def load(self, t: np.ndarray) -> np.ndarray:
        return ease(t, self.knots, np.tile([0.0, 1.0, 1.0, 0.0], (len(self.knots), 1)))

    def creep(self, t: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Accumulate the displacements ``moves`` within each stance. The next swing undoes them."""
        planted = self.planted(t)
        total = np.cumsum(np.vstack([0 * X, moves * (planted[:-1] & planted[1:])[:, None]]), axis=0)
        stance = self.stance_at(t)
        since_touchdown = total - total[np.searchsorted(stance, stance)]
        return since_touchdown * (1 - smoothstep(self.swing(t)))[:, None]


class Plan:
    def __init__(
        self, robot: Robot, gait: Gait, ground: Ground, duration: float, gravity: float
    ) -> None:
        self._robot, self._gait, self._ground, self._gravity = robot, gait, ground, gravity
        # Scales like a pendulum's.
        self._period = gait.period or 2.8 * math.sqrt(robot.height / gravity)
        self._landing = math.sqrt(2 * gait.drop / gravity)
        after_drop = self._landing + self._period if gait.drop else -_FAR_TIME
        beyond = duration + 4 * self._period
        self._start = min(max(gait.start, after_drop), beyond)
        # The last stride is in place, which brings the feet together.
        self._halt = max(min(gait.stop, beyond) - 1.5 * self._period, self._start)
        self._ramp = min(2 * self._period, max((self._halt - self._start) / 2, 1e-3))
        self._R_world_ground = about(Y, -ground.slope)
        self.normal = self._R_world_ground @ Z
        self.steps = [self._steps(leg.stance, self._group(leg.stance)) for leg in robot.legs]
        self._flight_height = self._flight_height_curve()

    def trunk(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The base's attitude and position in the world."""
        gait, height = self._gait, self._robot.height
        heading, position = self._path(t)
        walking, stride = self._speed_fraction(t), 2 * np.pi * (t - self._start) / self._period
        roll, pitch, yaw = walking * np.array(
            [0.02 * np.sin(stride), 0.015 * np.sin(2 * stride + 1), 0.01 * np.sin(stride + 2)]
        )
        # With flight phases the trunk must follow a ballistic path, so it does not oscillate.
        bob = walking * height * (gait.duty >= 0.5) * 0.01
        shift = np.outer(bob * np.sin(stride), Y) - np.outer(bob * np.cos(2 * stride) / 2, Z)

        slow = 2 * np.pi * (t - gait.sway_start) / gait.sway_period
        sway = gait.sway * smoothstep(slow / (np.pi / 2))
        shift += np.outer(0.2 * height * sway * np.sin(0.7 * slow), Y)
        tilted = 1 - smoothstep((t - max(self._start, 0)) / self._ramp)
        roll += gait.tilt[0] * tilted + 0.3 * sway * np.sin(0.7 * slow)
        pitch += gait.tilt[1] * tilted + 0.3 * sway * np.sin(1.3 * slow)
        yaw += heading + sway * np.sin(slow)

        position += rotate(about(Z, heading), shift)
        position[:, 2] += height + self._flight_height(t) + self._support_height(t)
        return about(Z, yaw) @ about(Y, pitch) @ about(X, roll), position

    def waist(self, t: np.ndarray) -> np.ndarray:
        """The angle of each waist joint, relative to its standing angle."""
        stride = 2 * np.pi * (t - self._start) / self._period
        lags = np.arange(len(self._robot.waist))
        return 0.08 * self._speed_fraction(t)[:, None] * np.sin(stride[:, None] + lags)

    def foot(self, steps: Footsteps, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The attitude of the sole, including heel strike and toe-off, and the foot's position."""
        ground, height, count = self._ground, self._robot.height, len(steps.knots)
        stance = np.arange(count)
        sunk = np.tile([0.0, 0.6, 1.0, 1.0], (count, 1))
        sunk[0] = sunk[0] if self._gait.drop else 1.0
        sunk[-1, 1] = 1.0
        slips = (stance % ground.slip_every == 0) & (stance > 0) & (stance < count - 1)
        slid = np.outer(slips, [0.0, 0.0, 1.0, 1.0])
        back = -(self._R_world_ground @ about(Z, steps.headings) @ X)
        places = steps.footholds[:, None] + ground.slip * slid[:, :, None] * back[:, None]
        position = ease(t, steps.knots, places - ground.sink * sunk[:, :, None] * self.normal)

        swing = steps.swing(t)
        clearance = 0.03 + 0.05 * height + abs(ground.step_height)
        position[:, 2] += clearance * (4 * swing * (1 - swing)) ** 3
        position[:, 2] += np.where(t < self._landing, self._flight_height(t), 0) * (
            self._gait.drop > 0
        )

        heading = ease(t, steps.knots, np.repeat(steps.headings[:, None], 4, axis=1))
        R_flat = self._R_world_ground @ about(Z, heading)
        pitches = np.tile([-1.0, 0.0, 0.0, 1.0], (count, 1)) * self._gait.heel_toe
        pitches[0, 0] = pitches[-1, 3] = 0.0
        pitch = ease(t, steps.knots, pitches) * (self._robot.shape in ("flat", "line"))
        R = R_flat @ about(Y, pitch)
        edge = np.outer(0.1 * height * np.sign(pitch), X)
        return R, position + rotate(R_flat - R, edge)

    def _speed_fraction(self, t: np.ndarray) -> np.ndarray:
        """The current speed as a fraction of the full speed."""
        slowing = smoothstep((t - self._halt) / self._ramp + 1)
        return (smoothstep((t - self._start) / self._ramp) - slowing) * (self._halt > self._start)

    def _path(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Heading and position along an arc that starts at the origin."""
        since = np.append(t, 0.0)
        walked = smoothstep_integral((since - self._start) / self._ramp)
        walked -= smoothstep_integral((since - self._halt) / self._ramp + 1)
        walked = self._ramp * (walked[:-1] - walked[-1]) * (self._halt > self._start)
        heading = self._gait.turn_rate * walked
        chord = self._gait.speed * walked * np.sinc(heading / (2 * np.pi))
        return heading, chord[:, None] * (about(Z, heading / 2) @ X)

    def _group(self, stance: np.ndarray) -> int:
        """The half of the stride in which a leg swings. Neighbouring legs alternate."""
        left = stance[1] > 0
        same_side = [leg.stance for leg in self._robot.legs if (leg.stance[1] > 0) == left]
        return int(left + sum(other[0] > stance[0] for other in same_side)) % 2

    def _steps(self, stance: np.ndarray, group: int) -> Footsteps:
        period, duty, ground = self._period, self._gait.duty, self._ground
        end = self._halt + 0.5 * period if self._halt > self._start else self._start
        lifts = np.arange(self._start + group * period / 2, end, period)
        first_landing = self._landing if self._gait.drop else -_FAR_TIME
        land = np.append(first_landing, lifts + (1 - duty) * period)
        lift = np.append(lifts, _FAR_TIME)
        loading = duty * period / 6
        heading, position = self._path((land + lift) / 2)
        heading[0], position[0] = (value[0] for value in self._path(np.array([self._start])))
        footholds = position + about(Z, heading) @ (stance * [1, 1, 0])
        stairs = np.floor(np.maximum(footholds[:, 0], 0) / ground.step_length)
        footholds[:, 2] = math.tan(ground.slope) * footholds[:, 0] + ground.step_height * stairs
        return Footsteps(
            np.column_stack([land, land + loading, lift - loading, lift]), footholds, heading
        )

    def _support_height(self, t: np.ndarray) -> np.ndarray | float:
        heights = [
            ease(t, steps.knots[:, [0, 3]], np.repeat(steps.footholds[:, 2:], 2, axis=1))
            for steps in self.steps
        ]
        return np.mean(heights, axis=0) if heights else 0.0

    def _flight_height_curve(self) -> BPoly:
        """The trunk's extra height: a parabola in each flight phase, and a dip before and after."""
        g, recovery = self._gravity, self._period / 2
        events = np.unique([t for steps in self.steps for t in steps.knots[:, [0, 3]].ravel()])
        between = (events[:-1] + events[1:]) / 2
        flying = ~np.any([steps.planted(between) for steps in self.steps], axis=0)
        flying &= np.diff(events) > 1e-6
        flights = list(zip(events[:-1][flying], events[1:][flying], strict=True))
        if self._gait.drop:
            flights.insert(0, (-self._landing, self._landing))
        states = {-_FAR_TIME: (0.0, 0.0, 0.0), _FAR_TIME: (0.0, 0.0, 0.0)}
        for lift, land in flights:
            states[lift], states[land] = ((0.0, s * g * (land - lift) / 2, -g) for s in (1, -1))
        edges = np.array([-_FAR_TIME, *np.ravel(flights), _FAR_TIME])
        for land, lift in edges.reshape(-1, 2):
            if lift - land > 2.5 * recovery:
                states[land + recovery] = states[lift - recovery] = (0.0, 0.0, 0.0)
        return BPoly.from_derivatives(sorted(states), [states[t] for t in sorted(states)])
