"""Feeds the `LowState` objects of Unitree's SDK to an estimator, without ROS."""

from typing import Any

from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError
from inekf_ros.estimator.estimate import Estimate
from inekf_ros.estimator.estimator import Estimator
from inekf_ros.messages.clocks import tick_difference
from inekf_ros.messages.vendors import UNITREE_GO, UNITREE_HG

_MOST_ZERO_TICKS = 500  # messages in a row; a robot's tick is zero for one millisecond at most


class LowStateAdapter:
    """Passes each `unitree_go` or `unitree_hg` LowState to ``estimator``, made from ``config``.

    The motors are in the SDK's order for a Go2 or a G1, unless `joints.names` gives another. The
    forces are in the order FR, FL, RR, RL, unless `contacts.feet` gives another.
    """

    def __init__(self, config: Config, estimator: Estimator) -> None:
        self._config, self._estimator = config, estimator
        self._tick: int | None = None
        self._stamp_ns = self._zero_ticks = 0

    def add(self, low_state: Any, stamp_ns: int | None = None) -> Estimate | None:
        """Add one message, and return what `Estimator.add_imu` does. A repeated one gives None.

        The stamp is the message's `tick` of milliseconds, counted on past its wrap at 2³². Give
        ``stamp_ns`` with every message to use your own clock instead.

        Raises `InekfError` if the object is no LowState, if it lacks the forces that the config
        needs, or if its tick stays zero and there is no ``stamp_ns``.
        """
        config, is_go = self._config, hasattr(low_state, "foot_force")
        conventions = UNITREE_GO if is_go else UNITREE_HG
        names = config.joints.names or conventions.joint_names
        try:
            imu, motors = low_state.imu_state, list(low_state.motor_state)[: len(names)]
            joints = [m.q for m in motors], [m.dq for m in motors], [m.tau_est for m in motors]
            tick, gyroscope, accelerometer = int(low_state.tick), imu.gyroscope, imu.accelerometer
        except (AttributeError, TypeError) as error:
            raise InekfError(
                f"This is no LowState of unitree_go or unitree_hg ({error}). Pass the object that "
                "unitree_sdk2py gives for the channel rt/lowstate."
            ) from None
        if stamp_ns is None:
            stamp_ns = self._unwrapped(tick)
        if config.robot.feet and config.contacts.source in ("force", "flag"):
            self._estimator.add_contacts(stamp_ns, *self._forces(low_state, is_go))
        self._estimator.add_joints(stamp_ns, names, *joints)
        return self._estimator.add_imu(stamp_ns, gyroscope, accelerometer)

    def _forces(self, low_state: Any, is_go: bool) -> tuple[Any, tuple[str, ...]]:
        if not is_go:
            raise InekfError("A unitree_hg LowState has no forces. Set contacts.source to effort.")
        feet, usual = self._config.robot.feet, UNITREE_GO.foot_names
        order = self._config.contacts.feet or (usual if set(feet) <= set(usual) else feet)
        return low_state.foot_force, order

    def _unwrapped(self, tick: int) -> int:
        self._zero_ticks = 0 if tick else self._zero_ticks + 1
        if self._zero_ticks > _MOST_ZERO_TICKS:
            raise InekfError(
                "The LowState's tick stays zero, as in some simulators. Give stamp_ns."
            )
        if self._tick is None:
            self._stamp_ns = tick * 1_000_000
        else:
            self._stamp_ns += tick_difference(self._tick, tick)
        self._tick = tick
        return self._stamp_ns
