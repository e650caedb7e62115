"""What each stage between a message and the filter costs, beside its simpler alternative.

It also times the small matrices of kernels/registers.py against NumPy arrays under plain numba.
Sizes are a Go2's, and times are CPU times. Run it as `.venv/bin/python benchmarks/overhead.py`.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import struct
import time
import timeit
from collections import deque
from typing import NamedTuple

import numba
import numpy as np

from inekf_ros.kernels import blocks, jit, pinning
from inekf_ros.kernels.small import eye, get, put, skew
from inekf_ros.sync import queue

WIDTHS = 4, 12, 6  # of a step's samples: contacts, joints and IMU
BATCH = 300  # steps; about what the input buffer holds
ROUNDS = 15


class Input(NamedTuple):
    buffer: np.ndarray
    latest: np.ndarray


def _read_buffer(m, rows):
    for k in range(rows):
        blocks.copy(m.latest, m.buffer[k, 2:])
    return rows


def _read_sample(m, stamp_ns, values):
    blocks.copy(m.latest[: len(values)], values)
    return stamp_ns


def input_timers(as_given):
    """Each hands `BATCH` steps to compiled code that only copies them."""
    m = Input(np.zeros((3 * BATCH, 14)), np.zeros(12))
    samples = [as_given(np.arange(float(width)).tolist()) for width in WIDTHS]
    packers = [struct.Struct(f"qq{width}d").pack_into for width in WIDTHS]
    buffer, stride, run = m.buffer.data, m.buffer.strides[0], jit.bind(_read_buffer, m)
    packed = list(zip(packers, samples, strict=True))
    # The alternative at its fastest: pinned too, and with no dispatch on the arguments' types.
    pinned, kind = pinning.pin(m)
    call = numba.njit(**jit.OPTIONS)(_read_sample).compile((kind, numba.int64, numba.float64[::1]))

    def through_buffer(steps_a_call):
        for _ in range(BATCH // steps_a_call):
            offset = 0
            for stamp_ns in range(steps_a_call):
                for pack, values in packed:
                    plain = values.tolist() if type(values) is np.ndarray else values
                    pack(buffer, offset, 0, stamp_ns, *plain)
                    offset += stride
            run(3 * steps_a_call)

    def call_for_each_sample():
        for stamp_ns in range(BATCH):
            for values in samples:
                call(pinned, stamp_ns, np.ascontiguousarray(values, float))

    return {
        "one compiled call for each sample": call_for_each_sample,
        "packed buffer, one call for each step": lambda: through_buffer(1),
        "packed buffer, one call for a batch": lambda: through_buffer(BATCH),
    }


def intake_timers():
    """Contacts and joints wait as `Intake` has them wait, and go to a reader that does nothing."""
    waiting, data = deque(maxlen=4096), b""

    def feed(stamp, data):
        pass

    def queued():
        for stamp in range(BATCH):
            waiting.append((None, stamp, stamp, feed, data))
            waiting.append((None, stamp, stamp, feed, data))
            for _clock, its_stamp, _arrival, its_feed, its_data in waiting:
                its_feed(its_stamp, its_data)
            waiting.clear()

    def direct():
        for stamp in range(BATCH):
            feed(stamp, data)
            feed(stamp, data)

    return {"the intake's queue": queued, "no queue": direct}


def _through_queues(queues, values, steps):
    for stamp_ns in range(steps):
        for waiting in queues:
            queue.insert(waiting, stamp_ns, values)
        for waiting in queues:
            while queue.due(waiting, stamp_ns):
                values[0] += queue.sample(waiting, 0)[1][1]
                queue.pop(waiting)


def synchronisation_timers():
    queues, values = tuple(map(queue.new_queue, WIDTHS)), np.ones(12)
    run = jit.compiled(_through_queues)
    return {"the three synchronisation queues": lambda: run(queues, values, BATCH)}


def _rotate_in_registers(P, omega, steps):
    for _ in range(steps):
        K = skew(0.002 * get(omega))
        R = eye(1.0) + K + 0.5 * (K @ K)
        put(P, R @ get(P) @ R.T + eye(1e-6))


def _rotate_in_arrays(P, omega, steps):
    for _ in range(steps):
        x, y, z = 0.002 * omega
        K = np.array(((0.0, -z, y), (z, 0.0, -x), (-y, x, 0.0)))
        R = np.eye(3) + K + 0.5 * (K @ K)
        P[:] = R @ P @ R.T + 1e-6 * np.eye(3)


def matrix_timers():
    """P = R P Rᵀ + Q, with R the exponential of a small rotation."""
    registers, arrays = jit.compiled(_rotate_in_registers), numba.njit(_rotate_in_arrays)
    omega, (P, same_P) = np.array([0.3, -0.2, 0.5]), (np.diag([1.0, 2.0, 3.0]) for _ in range(2))
    registers(P, omega, BATCH)
    arrays(same_P, omega, BATCH)
    assert np.allclose(P, same_P)
    return {
        "3×3 arithmetic in registers": lambda: registers(P, omega, BATCH),
        "3×3 arithmetic on arrays": lambda: arrays(same_P, omega, BATCH),
    }


def main():
    timers = {}
    for name, as_given in (("tuples", tuple), ("arrays", np.array)):
        timers |= {f"{key}, from {name}": timer for key, timer in input_timers(as_given).items()}
    timers |= intake_timers() | synchronisation_timers() | matrix_timers()
    turns = [
        [timeit.timeit(timer, timer=time.process_time, number=10) for timer in timers.values()]
        for _ in range(ROUNDS)
    ]
    print("| What | µs for each step |\n|---|---|")
    for name, seconds in zip(timers, zip(*turns, strict=True), strict=True):
        print(f"| {name} | {1e6 * min(seconds) / (10 * BATCH):.3f} |")


if __name__ == "__main__":
    main()
