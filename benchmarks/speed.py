"""The time of one quadruped step, beside GTSAM's on the same simulated trot, in the same run.

Ours includes the kinematics, the guards and the published covariance. GTSAM is handed finished
foot positions, and is not asked for its estimate. Run it as `.venv/bin/python benchmarks/speed.py`.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import subprocess
import sys
import time

import logs

from inekf_ros import Estimator, load_config
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.sim.walk import Gait, simulate

ROUNDS = 7


def trot(seconds):
    config = load_config("go2", {"contacts.make": 25.0, "contacts.break": 15.0})
    return logs.simulated(config, simulate(config, duration=seconds, gait=Gait(start=-2.0)))


def in_a_batch(log):
    """Only the compiled code is timed, not Python's writing of the input buffer."""
    estimator, seconds = BufferedEstimator(log.config), []
    process = estimator._process

    def timed(samples):
        start = time.process_time()
        rows = process(samples)
        seconds.append(time.process_time() - start)
        return rows

    estimator._process = timed
    log.run(estimator=estimator)
    return sum(seconds)


def one_at_a_time(log):
    estimator, names = Estimator(log.config), log.joint_names
    arrays = (log.signals, log.positions, log.gyroscope, log.accelerometer)
    samples = list(zip(log.stamp_ns.tolist(), *arrays, strict=True))
    start = time.process_time()
    for stamp_ns, forces, positions, gyroscope, accelerometer in samples:
        estimator.add_contacts(stamp_ns, forces)
        estimator.add_joints(stamp_ns, names, positions)
        estimator.add_imu(stamp_ns, gyroscope, accelerometer)
    return time.process_time() - start


def gtsam_timer(log):
    import peer

    rows, (R_imu_base, _) = peer.gtsam_inputs(log)

    def timed(log):
        gtsam_filter = peer.new_gtsam_filter(log, R_imu_base)
        start = time.process_time()
        for gyroscope, accelerometer, dt, contacts in rows:
            gtsam_filter.predict(gyroscope, accelerometer, dt)
            gtsam_filter.processContacts(contacts)
        return time.process_time() - start

    return timed


def best_microseconds(log, timers, rounds=ROUNDS):
    """The timers take turns, so that a busy moment of the computer affects all alike."""
    turns = [[timer(log) for timer in timers] for _ in range(rounds)]
    return [1e6 * min(seconds) / len(log.t) for seconds in zip(*turns, strict=True)]


def main():
    if "--interpreted" in sys.argv:
        print(*best_microseconds(trot(3.0), [one_at_a_time], 3))
        return
    log = trot(20.0)
    gtsam, batch, single = best_microseconds(log, [gtsam_timer(log), in_a_batch, one_at_a_time])
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    plain = float(
        subprocess.check_output([sys.executable, __file__, "--interpreted"], env=environment)
    )
    print("| Step | µs | Against GTSAM |\n|---|---|---|")
    print(f"| `gtsam.LeggedInvariantEKF` | {gtsam:.1f} | |")
    print(f"| Compiled, in a batch | {batch:.1f} | 1/{gtsam / batch:.1f} |")
    print(f"| One at a time through `Estimator` | {single:.1f} | 1/{gtsam / single:.1f} |")
    print(f"| Without numba | {plain:.0f} ({1e3 / plain:.2f} kHz) | |")


if __name__ == "__main__":
    main()
