"""Time and memory of `inekf replay`, beside rosbags only reading the same bag.

    python benchmarks/replay.py [WALK]

Then the wall time of several bags with `--jobs 1` and `--jobs 2`, which needs two idle cores.
WALK is a folder with bag/, config.yaml and truth.tum, whose messages all begin with a header.
"""

import argparse
import compileall
import os
import shutil
import struct
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from rosbags.rosbag2 import CompressionFormat, CompressionMode, Reader, StoragePlugin, Writer

DEFAULT_WALK = Path(__file__).resolve().parents[2] / "shared/data/walks/go2_stand"
COPIES = 10
BAGS = 8
MOST_MEGABYTES = 400
PEER = """
import pathlib, sys
from rosbags.highlevel import AnyReader
with AnyReader([pathlib.Path(sys.argv[1])]) as bag:
    for connection, _, data in bag.messages():
        bag.deserialize(data, connection.msgtype)
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def measure(*arguments: object) -> Cost:
    """The CPU time and memory of one whole Python process."""
    start = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {' '.join(command)}")
    cpu_seconds = usage.ru_utime + usage.ru_stime
    return Cost(time.perf_counter() - start, cpu_seconds, usage.ru_maxrss * 1024 / 1e6)


def lengthen(walk: Path, target: Path) -> None:
    """The walk's bag and truth, repeated with continuing timestamps."""
    writer = Writer(target / "bag", version=9, storage_plugin=StoragePlugin.MCAP)
    writer.set_compression(CompressionMode.STORAGE, CompressionFormat.ZSTD)
    with Reader(walk / "bag") as reader, writer, (target / "truth.tum").open("w") as truth:
        period = round(reader.duration / 1e9)
        copies = {
            c.id: writer.add_connection(c.topic, c.msgtype, msgdef=c.msgdef.data, rihs01=c.digest)
            for c in reader.connections
        }
        for shift in range(0, COPIES * period, period):
            for connection, arrival_ns, data in reader.messages():
                if arrival_ns < reader.start_time + period * 10**9:
                    shifted = bytearray(data)
                    struct.pack_into("<i", shifted, 4, struct.unpack_from("<i", data, 4)[0] + shift)
                    writer.write(copies[connection.id], arrival_ns + shift * 10**9, shifted)
            for line in (walk / "truth.tum").read_text().splitlines():
                seconds, _, rest = line.partition(".")
                truth.write(f"{int(seconds) + shift}.{rest}\n")


def many_bags(walk: Path, scratch: Path, jobs: int) -> Cost:
    shutil.rmtree(out := scratch / "many", ignore_errors=True)
    options = "--config", walk / "config.yaml", "--out", out, "--jobs", jobs
    return measure("-m", "inekf_ros.cli", "replay", *[walk / "bag"] * BAGS, *options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("walk", nargs="?", type=Path, default=DEFAULT_WALK)
    parser.add_argument("--repeats", type=int, default=3, help="the fastest counts")
    arguments = parser.parse_args()
    walk = arguments.walk
    # As pip does for rosbags, and for inekf_ros unless it is editable.
    compileall.compile_dir(Path(__file__).resolve().parents[1] / "inekf_ros", quiet=1)
    with TemporaryDirectory() as scratch:
        long = Path(scratch)
        lengthen(walk, long)
        replay = "-m", "inekf_ros.cli", "replay", "--config", walk / "config.yaml", "--out", long
        commands = {
            "rosbags, read and deserialise": ("-c", PEER, walk / "bag"),
            "replay --no-report": (*replay, walk / "bag", "--no-report"),
            "replay, truth and report": (*replay, walk / "bag", "--truth", walk / "truth.tum"),
            "replay --no-report --bag": (*replay, walk / "bag", "--no-report", "--bag"),
            f"{COPIES}× as long, --no-report": (*replay, long / "bag", "--no-report"),
            f"{COPIES}× as long, truth and report": (
                *replay,
                long / "bag",
                "--truth",
                long / "truth.tum",
            ),
        }
        measure(*commands["replay --no-report"])  # fills the compiler's cache
        rounds = [[measure(*c) for c in commands.values()] for _ in range(arguments.repeats)]
        serial, parallel = (many_bags(walk, long, jobs).seconds for jobs in (1, 2))
    costs = [Cost(*map(min, zip(*runs, strict=True))) for runs in zip(*rounds, strict=True)]
    print(f"| {walk.name} | s | CPU s | MB |\n|---|---|---|---|")
    for name, cost in zip(commands, costs, strict=True):
        print(f"| {name} | {cost.seconds:.2f} | {cost.cpu_seconds:.2f} | {cost.megabytes:.0f} |")
    peer, plain, full, _, long_plain, long_full = costs
    growth = max(long_plain.seconds / plain.seconds, long_full.seconds / full.seconds)
    ratio, cpu_ratio = plain.seconds / peer.seconds, plain.cpu_seconds / peer.cpu_seconds
    print(f"\nReplay over rosbags: {ratio:.2f}, by CPU time {cpu_ratio:.2f} (target: at most 0.45)")
    print(f"{BAGS} bags with reports: {serial:.1f} s, and {parallel:.1f} s with --jobs 2")
    print(f"Gain from --jobs 2: {serial / parallel:.2f} (target: at least 1.7)")
    print(f"Long over short: {growth:.1f} (target: at most {COPIES})")
    print(f"Peak memory: {max(c.megabytes for c in costs):.0f} MB (target: under {MOST_MEGABYTES})")


if __name__ == "__main__":
    main()
