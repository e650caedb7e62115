"""`inekf compile`: fills the cache of machine code, so that no later start has to compile."""

import warnings
from contextlib import closing

import numpy as np

from inekf_ros.config.loading import load_config
from inekf_ros.errors import InekfError
from inekf_ros.kernels import extensions, jit
from inekf_ros.kernels.cache import cache_root
from inekf_ros.kinematics.poses import chain_poses
from inekf_ros.smoother.estimator import SmoothingEstimator


def precompile() -> str:
    """Compile or load all machine code, and return a sentence that says where it is.

    The code is the same for every robot and sensor. Raises `InekfError` if numba does not work, or
    if the cache lacks some code and cannot be written.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\[no-numba\]")
        if jit.COMPILED:
            _run_every_entry_point()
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


def _run_every_entry_point() -> None:
    config = load_config("go2", {"gps.topic": "fix"})  # any aiding sensor adds the dense update
    with closing(SmoothingEstimator(config)) as estimator:
        names, robot = estimator.joint_names, config.robot
        readings = np.zeros((1, len(names)))
        for stamp_ns in range(0, 10**9, 10**7):  # a second of standing, for the smoother
            estimator.add_joints(stamp_ns, names, readings[0])
            estimator.queue_imu(stamp_ns, (0.0, 0.0, 0.0), (0.0, 0.0, config.filter.gravity))
        list(estimator.smoothed())
    assert estimator.model  # `init` and `calibrate` compile the kinematics on their own
    chain_poses(estimator.model, robot.base_frame, robot.feet[0], np.eye(4), names, readings)
