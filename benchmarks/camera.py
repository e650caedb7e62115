"""The MSCKF on `euroc_v101` compared with GTSAM's EqVIO, and on corrupted and simulated logs."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import camera_logs
import numpy as np
from accuracy import table
from camera_peer import eqvio_trajectory

from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.offline.evaluation import evaluate
from inekf_ros.offline.replay import replay


def compared_with_eqvio(log):
    log.run()  # loads the compiled filter
    with tempfile.TemporaryDirectory() as out:
        truth, began = str(camera_logs.EUROC / "truth.tum"), time.process_time()
        summary = replay(camera_logs.EUROC / "bag", log.config, Path(out), truth, report=False)
        ours = summary["errors"]["ate_m"], time.process_time() - began
    began = time.process_time()
    peer = evaluate(eqvio_trajectory(log), log.truth).ate_m, time.process_time() - began
    duration = log.seconds(log.samples[-1][1][0])
    for name, (ate, seconds) in {"Ours, `inekf replay`": ours, "EqVIO": peer}.items():
        yield name, f"{ate:.3f}", f"{duration / seconds:.0f}"


def update_times(log):
    """In ms, of the calls to `add_features` that made an update. They include the rewind."""
    estimator, times = BufferedEstimator(log.config), []
    for method, arguments in log.calls():
        if method == "add_features":
            estimator.run()
            used, began = estimator.health()["camera_used"], time.process_time()
            estimator.add_features(*arguments)
            spent = time.process_time() - began
            times += [1e3 * spent] * (estimator.health()["camera_used"] > used)
        else:
            getattr(estimator, method)(*arguments)
    return tuple(f"{ms:.1f}" for ms in np.percentile(times, [50, 99, 100]))


def variations(log):
    yield "unchanged", [log]
    yield "quaternion EKF", [log.configured({"filter.error": "quaternion"})]
    yield "IJ-IEKF, 0.5", [log.configured({"filter.imitation_range": 0.5})]
    yield "from 1, 2, 3 and 4 s, at rest", [log.between(start) for start in range(1, 5)]
    yield "from 5, 6 … 20 s, in flight", [log.between(start) for start in range(5, 21)]
    yield "half of the tracks", [log.corrupted(camera_logs.with_fewer(0.5))]
    yield "half of the frames", [log.dropped(0.5)]
    yield "1 pixel more noise", [log.corrupted(camera_logs.with_noise(1.0))]
    yield "10% of observations at random pixels", [log.corrupted(camera_logs.with_outliers(0.1))]
    yield "20% of points moving", [log.corrupted(camera_logs.with_moving_points(0.2))]
    yield "recycled ids", [log.corrupted(camera_logs.with_recycled_ids())]
    yield (
        "each distortion model",
        [log.with_lens(D, model) for model, D in camera_logs.LENSES.items()],
    )
    yield "0, 0.1 and 0.3 s late", [replace(log, late=late) for late in (0.0, 0.1, 0.3)]
    yield "timestamps 15 ms off", [log.stamped_late(0.015)]
    yield "extrinsics 2° off", [log.misaligned(2.0)]
    yield "dark for 2 s", [log.corrupted(camera_logs.with_blackout(12.0, 14.0))]
    yield "dark for 5 s", [log.corrupted(camera_logs.with_blackout(12.0, 17.0))]


def simulated():
    for name, infos in {"mono": camera_logs.PINHOLE, "stereo": camera_logs.stereo()}.items():
        yield f"{name}, from rest", [flight(k, 2.0, infos) for k in range(8)]
        yield f"{name}, in flight", [flight(k, -10.0 - 3 * k, infos) for k in range(8)]
        yield f"{name}, never moving", [flight(k, 100.0, infos) for k in range(2)]


def flight(seed, start, infos):
    return camera_logs.flight(camera_logs.sinusoidal(start=start), 20, seed).with_tracks(
        infos, seed=seed
    )


def row(name, logs):
    ates, firsts, nees, codes = [], [], [], set()
    for log in logs:
        estimates, estimator = log.run()
        errors, P = (rows[10:] for rows in log.pose_errors(estimates))
        ates.append(log.ate(estimates))
        firsts.append(log.seconds(estimates.stamp_ns[0]))
        nees.append([camera_logs.nees(errors, P, axes).mean() for axes in (slice(3), slice(3, 6))])
        codes |= {f"`[{finding.code}]`" for finding in estimator.findings}
    ate = f"{np.median(ates):.3f}" + f" / {max(ates):.3f}" * (len(logs) > 1)
    return name, ate, f"{max(firsts):.1f}", *(f"{n:.1f}" for n in np.mean(nees, 0)), " ".join(codes)


def main():
    log = camera_logs.euroc()
    table("euroc_v101", ("Filter", "ATE, m", "× real time"), compared_with_eqvio(log))
    logs = {"euroc_v101": log, "simulated stereo, 60 tracks": flight(0, 2.0, camera_logs.stereo())}
    rows = [(name, *update_times(each)) for name, each in logs.items()]
    table("A camera update, ms", ("Log", "Median", "99%", "Longest"), rows)
    header = (
        "Case",
        "ATE, m",
        "First estimate, s",
        "NEES of position",
        "NEES of attitude",
        "Findings",
    )
    table("euroc_v101, varied", header, (row(*case) for case in variations(log)))
    table("Simulated flights of 20 s", header, (row(*case) for case in simulated()))


if __name__ == "__main__":
    main()
