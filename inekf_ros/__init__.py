"""The contact-aided invariant EKF for legged robots. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from inekf_ros.config.loading import load_config
    from inekf_ros.core.belief import Belief
    from inekf_ros.core.filter import Filter
    from inekf_ros.errors import Finding, InekfError
    from inekf_ros.estimator.estimate import Estimate
    from inekf_ros.estimator.estimator import Estimator
    from inekf_ros.messages.low_state import LowStateAdapter

__all__ = [
    "Belief",
    "Estimate",
    "Estimator",
    "Filter",
    "Finding",
    "InekfError",
    "LowStateAdapter",
    "load_config",
]

_HOMES = {
    "Belief": "core.belief",
    "Estimate": "estimator.estimate",
    "Estimator": "estimator.estimator",
    "Filter": "core.filter",
    "Finding": "errors",
    "InekfError": "errors",
    "LowStateAdapter": "messages.low_state",
    "load_config": "config.loading",
}


def __getattr__(name: str) -> Any:
    # Lazy, so that the commands can limit BLAS's threads before NumPy loads.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
