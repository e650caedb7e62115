"""`inekf compile`: fills the cache of machine code, so that no later start has to compile."""

import warnings

import numpy as np

from inekf_ros.config.loading import load_config
from inekf_ros.errors import InekfError
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.kernels import extensions, jit
from inekf_ros.kernels.cache import cache_root
from inekf_ros.kinematics.poses import chain_poses


def precompile() -> str:
    """Compile or load all machine code, and return a sentence that says where it is.

    The code is the same for every robot and sensor. Raises `InekfError` if numba does not work, or
    if the cache lacks some code and cannot be written.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\[no-numba\]")
        config = load_config("go2", {"gps.topic": "fix"})  # any aiding sensor adds the dense update
        estimator, robot = BufferedEstimator(config), config.robot
        assert estimator.model
        names = estimator.joint_names  # `init` and `calibrate` compile the kinematics on their own
        readings = np.zeros((1, len(names)))
        chain_poses(estimator.model, robot.base_frame, robot.feet[0], np.eye(4), names, readings)
    if not jit.COMPILED:
        raise InekfError(str(jit.no_numba_finding()))
    if not jit.storage:
        raise InekfError(f"This numba's code cannot be cached. {extensions.INSTALL_NUMBA}.")
    for error in filter(None, jit.storage.files.values()):
        raise InekfError(
            f"Cannot write the compiled filter to {cache_root()}: {error.strerror}. "
            "Set NUMBA_CACHE_DIR to a writable folder, here and where the filter runs."
        )
    return f"The filter is compiled, and cached in {cache_root()}."
