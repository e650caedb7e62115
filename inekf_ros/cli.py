"""The `inekf` command. Each subcommand imports only what it uses, so that it starts quickly."""

import argparse
import atexit
import gc
import importlib
import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from inekf_ros.errors import Finding, InekfError
from inekf_ros.installing import pip_command

if TYPE_CHECKING:
    from inekf_ros.config.schema import Config

_OFFLINE_PACKAGES = ("rosbags", "backports", "lz4", "matplotlib", "tqdm")
_MAX_SIMULATION_DURATION = 3600  # s
# Allocations between garbage collections: more than numba's import and the filter's loading make.
# At the usual 700, collections take a tenth of a short replay.
_GC_THRESHOLD = 400_000
# In bytes. After freeing such a block, glibc keeps smaller ones for reuse, which saves page faults.
_LARGEST_REUSED_BLOCK = 30_000_000
_MAX_JOBS = 256  # each takes three of the usual 1024 file descriptors


def main(argv: Sequence[str] | None = None) -> int:
    # On matrices this small, BLAS threads only cost time. BLAS reads these when numpy is imported.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, _interrupt)
    arguments = _parser().parse_args(argv)
    usual_threshold = gc.get_threshold()
    gc.set_threshold(_GC_THRESHOLD)
    try:
        arguments.run(arguments)
    except (InekfError, OSError) as error:
        print(f"inekf: error: {error}", file=sys.stderr)
        return 1
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in _OFFLINE_PACKAGES:
            raise
        install = pip_command("rosbags", "lz4", "matplotlib", "tqdm")
        print(f"inekf: error: {error}. Run `{install}`.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("inekf: interrupted.", file=sys.stderr)
        return 130
    finally:
        if argv is not None:  # the process goes on
            gc.set_threshold(*usual_threshold)
    return 0


def _interrupt(*_: Any) -> None:
    """Raise KeyboardInterrupt, and raise it again if one of numba's destructors swallows it."""

    def try_again(swallowed: Any) -> None:
        if isinstance(swallowed.exc_value, KeyboardInterrupt):
            threading.Timer(0.01, signal.raise_signal, [signal.SIGINT]).start()

    sys.unraisablehook = try_again
    raise KeyboardInterrupt


def _replay(arguments: argparse.Namespace) -> None:
    if arguments.align_truth and arguments.truth is None:
        raise InekfError("--align-truth has no truth to align. Give --truth as well.")
    config = _config(arguments)
    from inekf_ros.kernels.jit import COMPILED, no_numba_finding
    from inekf_ros.offline.drift import Declared
    from inekf_ros.offline.replay import Options, replay

    if not COMPILED:
        print(no_numba_finding(), file=sys.stderr)
    atexit.register(gc.freeze)  # saves 0.1 s of garbage collection of numba's objects at exit
    bytes(_LARGEST_REUSED_BLOCK)
    declared = Declared(arguments.loop, arguments.level)
    outputs = arguments.smooth, arguments.bag
    options = Options(arguments.align_truth, declared, *outputs, arguments.config, arguments.urdf)
    bags, out, scheduler = arguments.bags, arguments.out, arguments.scheduler
    job = bags[0], config, out, arguments.truth, not arguments.no_report, options
    if len(bags) == 1 and scheduler is None:
        _show(replay(*job), out)
        return
    from inekf_ros.offline.batch.command import replay_many, replay_remotely
    from inekf_ros.offline.batch.jobs import Job

    if len(bags) == 1:
        _show(replay_remotely(Job(*job), scheduler), out)
    else:
        replay_many(bags, Job(*job), arguments.jobs or 1, scheduler)


def _init(arguments: argparse.Namespace) -> None:
    from inekf_ros.offline.init.command import init

    known, calibrate = arguments.config, not arguments.no_calibrate
    print(init(arguments.bag, arguments.out, known, arguments.urdf, arguments.force, calibrate))


def _calibrate(arguments: argparse.Namespace) -> None:
    from inekf_ros.offline.calibrate.command import run

    options = arguments.level, arguments.truth, arguments.force
    print(run(arguments.bags, _config(arguments), arguments.config, arguments.out, *options))


def _compare(arguments: argparse.Namespace) -> None:
    from inekf_ros.offline.report.comparison import compare

    print(compare(arguments.folders, arguments.out))


def _sim(arguments: argparse.Namespace) -> None:
    from inekf_ros.offline.sim_bag import write_sim
    from inekf_ros.sim.walk import simulate

    out, config = arguments.out, _config(arguments)
    walk = simulate(config, duration=arguments.duration, seed=arguments.seed)
    write_sim(out, config, walk, config_files=[*map(os.path.expanduser, arguments.config)])
    print(f"Wrote a simulated walk of {arguments.duration:g} s in {out}. To replay it:")
    print(
        f"  inekf replay {out / 'bag'} --config {out / 'config.yaml'} "
        f"--truth {out / 'truth.tum'} --out {out / 'results'}"
    )


def _compile(_: argparse.Namespace) -> None:
    from inekf_ros.precompile import precompile

    print("Compiling the filter, unless it is cached. This takes under a minute.", flush=True)
    print(precompile())


def _demo(arguments: argparse.Namespace) -> None:
    try:
        importlib.import_module("rclpy")
    except ImportError:
        print("rclpy is not installed, so the simulated Cassie is replayed without the node.")
        _replay_simulated_cassie(arguments.out)
    else:
        from inekf_ros.ros.demo import run_demo

        run_demo(arguments.out)


def _replay_simulated_cassie(out: Path) -> None:
    from inekf_ros.config.loading import load_config
    from inekf_ros.offline.replay import replay
    from inekf_ros.offline.sim_bag import write_sim
    from inekf_ros.sim.walk import simulate

    with TemporaryDirectory(prefix="inekf-") as scratch:
        walk, cassie = Path(scratch) / "simulated_cassie", load_config("cassie")
        write_sim(walk, cassie, simulate(cassie, duration=20))
        config = load_config(walk / "config.yaml")
        _show(replay(walk / "bag", config, out, str(walk / "truth.tum")), out)


def _config(arguments: argparse.Namespace) -> "Config":
    from inekf_ros.config.loading import load_config

    return load_config(*arguments.config, {"robot.urdf": arguments.urdf} if arguments.urdf else {})


def _show(summary: dict[str, Any], out: Path) -> None:
    from inekf_ros.offline.results import describe
    from inekf_ros.offline.text import printable

    for finding in summary["findings"]:
        print(printable(str(Finding(**finding))), file=sys.stderr)
    print(describe(summary, out))


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"inekf {version('inekf_ros')}")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="inekf",
        description="Odometry for legged robots by the contact-aided invariant EKF.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)

    def command(name: str, run: Callable, purpose: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        subparser.set_defaults(run=run)
        return subparser

    init = command("init", _init, "Write a robot's config from a bag in which it walks.")
    init.add_argument("bag", type=_path, metavar="BAG", help="MCAP, sqlite3 or ROS 1")
    init.add_argument("--urdf", metavar="FILE", help="default: the bag's robot_description")
    init.add_argument("--out", type=_path, required=True, metavar="CONFIG", help="file to write")
    init.add_argument(
        "--config",
        action="append",
        default=[],
        metavar="FILE|PRESET",
        help="keys that you already know, which init keeps; may be repeated",
    )
    init.add_argument("--force", action="store_true", help="replace CONFIG if it exists")
    init.add_argument("--no-calibrate", action="store_true", help="skip the calibration at the end")
    calibrate = command(
        "calibrate", _calibrate, "Write a config layer that corrects a robot, from its own walk."
    )
    calibrate.add_argument("bags", type=_path, nargs="+", metavar="BAG", help="of one robot")
    replay = command(
        "replay", _replay, "Run the filter on bags, and write each trajectory and a report."
    )
    replay.add_argument(
        "bags",
        type=_path,
        nargs="+",
        metavar="BAG",
        help="MCAP, sqlite3 or ROS 1; with several, each gets a folder in DIR",
    )
    sim = command("sim", _sim, "Write a simulated walk as a bag, with its truth and config.")
    for subparser in (calibrate, replay, sim):
        subparser.add_argument(
            "--config",
            action="append",
            required=True,
            metavar="FILE|PRESET",
            help="may be repeated; later ones override earlier ones",
        )
        subparser.add_argument("--urdf", metavar="FILE", help="overrides robot.urdf")
    calibrate.add_argument("--level", action="store_true", help="the floor of these bags is level")
    calibrate.add_argument(
        "--truth", metavar="FILE|TOPIC", help="motion capture: a TUM file or a pose topic"
    )
    calibrate.add_argument(
        "--out", type=_path, required=True, metavar="FILE", help="layer to write, beside its page"
    )
    calibrate.add_argument("--force", action="store_true", help="replace FILE and its page")
    for subparser in (replay, sim):
        subparser.add_argument(
            "--out", type=_path, required=True, metavar="DIR", help="folder to write to"
        )
    replay.add_argument(
        "--truth", metavar="FILE|TOPIC", help="ground truth: a TUM file or a pose topic"
    )
    replay.add_argument(
        "--align-truth",
        action="store_true",
        help="first fit the truth's clock offset, marker pose and world tilt",
    )
    replay.add_argument(
        "--loop", action="store_true", help="the run ends where it began: measure the drift by that"
    )
    replay.add_argument(
        "--level", action="store_true", help="the floor is level: measure the drift in height"
    )
    replay.add_argument("--no-report", action="store_true", help="write no report.html")
    replay.add_argument(
        "--smooth", action="store_true", help="also write the best estimate given the whole bag"
    )
    replay.add_argument(
        "--bag", action="store_true", help="also write estimate.mcap, for RViz and other viewers"
    )
    where = replay.add_mutually_exclusive_group()
    where.add_argument(
        "--jobs", type=_within(int, 1, _MAX_JOBS), metavar="N", help="bags at once; default: 1"
    )
    where.add_argument(
        "--scheduler", metavar="ADDRESS", help="replay on this Dask cluster, with shared files"
    )
    duration, seed = _within(float, 0.1, _MAX_SIMULATION_DURATION), _within(int, 0, 2**32 - 1)
    sim.add_argument("--duration", type=duration, default=20, metavar="S", help="default: 20")
    sim.add_argument("--seed", type=seed, default=0, metavar="N", help="noise seed; default: 0")
    compare = command("compare", _compare, "Compare the results of replays on one page.")
    compare.add_argument(
        "folders",
        type=_path,
        nargs="+",
        metavar="DIR",
        help="a replay's --out, of one bag or of many",
    )
    compare.add_argument("--out", type=_path, required=True, metavar="FILE", help="page to write")
    command("compile", _compile, "Compile the filter now, so that no later start has to.")
    demo = command("demo", _demo, "Play a simulated Cassie to the node, and write the report.")
    demo.add_argument(
        "--out", type=_path, default="demo", metavar="DIR", help="default: %(default)s"
    )
    return parser


def _path(text: str) -> Path:
    if not text:  # usually an unset shell variable, which Path would read as "."
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(os.path.expanduser(text))


def _within(kind: type, low: float, high: float) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        if not low <= kind(text) <= high:
            raise argparse.ArgumentTypeError(f"{text} is not between {low} and {high}")
        return kind(text)

    return number


if __name__ == "__main__":
    sys.exit(main())
