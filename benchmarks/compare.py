"""The first start's compile and the time of a step, side by side with another checkout.

    .venv/bin/python benchmarks/compare.py ../other_checkout
    .venv/bin/python benchmarks/compare.py --without linking --without pinning

`--without` adds this checkout with one of its numba extensions switched off. Each side runs in a
process of its own, with an empty cache, and uses the public API alone. All times are CPU times.
"""

import argparse
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
CONFIG = "go2", {"contacts.make": 25.0, "contacts.break": 15.0}
ROUNDS = 25


def write_trot(file):
    """As plain arrays, so that all sides get the same samples, whatever their simulator."""
    from speed import trot

    log = trot(6.0)
    arrays = (log.signals, log.positions, log.gyroscope, log.accelerometer)
    samples = list(zip(log.stamp_ns.tolist(), *arrays, strict=True))
    file.write_bytes(pickle.dumps((log.joint_names, samples)))


def serve(file, without=None):
    """Print the seconds of the compile, then the µs of a step for each line of input."""
    if without:
        sys.modules[f"inekf_ros.kernels.{without}"] = None
    from inekf_ros import Estimator, load_config

    config, (names, samples) = load_config(*CONFIG), pickle.loads(Path(file).read_bytes())
    start = time.process_time()
    Estimator(config)
    print(time.process_time() - start, flush=True)
    for _ in sys.stdin:
        estimator = Estimator(config)
        start = time.process_time()
        for stamp_ns, forces, positions, gyroscope, accelerometer in samples:
            estimator.add_contacts(stamp_ns, forces)
            estimator.add_joints(stamp_ns, names, positions)
            estimator.add_imu(stamp_ns, gyroscope, accelerometer)
        print(1e6 * (time.process_time() - start) / len(samples), flush=True)


def start_side(checkout, cache, *arguments):
    environment = {
        "PYTHONPATH": str(checkout),
        "NUMBA_CACHE_DIR": str(cache),
        "OPENBLAS_NUM_THREADS": "1",
        "PYTHONDONTWRITEBYTECODE": "1",
    }
    return subprocess.Popen(
        [sys.executable, __file__, "--serve", *arguments],
        env=os.environ | environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def read(side):
    return float(side.stdout.readline() or sys.exit("One side failed; its error is above."))


def step_microseconds(side):
    print(file=side.stdin, flush=True)
    return read(side)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkouts", nargs="*", type=Path)
    parser.add_argument("--without", action="append", default=[], choices=["linking", "pinning"])
    options = parser.parse_args()
    variants = {"this checkout": (ROOT,)}
    for checkout in options.checkouts:
        if not (checkout / "inekf_ros" / "__init__.py").is_file():
            parser.error(f"{checkout} is not a checkout of inekf_ros")
        variants[str(checkout)] = (checkout.resolve(),)
    variants |= {f"without {name}.py": (ROOT, name) for name in options.without}

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        write_trot(folder / "trot")
        sides, compiles = [], []
        for k, (checkout, *without) in enumerate(variants.values()):
            side = start_side(checkout, folder / f"cache{k}", folder / "trot", *without)
            sides.append(stack.enter_context(side))
            compiles.append(read(side))
        # The sides take turns, so that a busy moment of the computer affects all alike.
        turns = [[step_microseconds(side) for side in sides] for _ in range(ROUNDS)]

    print("| Code | Compile, s | Ratio | Step, µs | Ratio |\n|---|---|---|---|---|")
    for k, (name, seconds) in enumerate(zip(variants, compiles, strict=True)):
        best = min(turn[k] for turn in turns)
        ratio = statistics.median(turn[k] / turn[0] for turn in turns)
        print(
            f"| {name} | {seconds:.1f} | {seconds / compiles[0]:.2f} | {best:.1f} | {ratio:.2f} |"
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--serve"]:
        serve(*sys.argv[2:])
    else:
        main()
