"""The replay of one bag as a unit of work, which any process can do."""

import json
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from inekf_ros.config.loading import load_config
from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError
from inekf_ros.estimator.buffered import BufferedEstimator
from inekf_ros.messages.clocks import SECOND
from inekf_ros.offline.ownership import earlier_results
from inekf_ros.offline.progress import redirected
from inekf_ros.offline.replay import Options, inputs_digest, replay
from inekf_ros.offline.results import Summary


class Job(NamedTuple):
    """The arguments of `replay`."""

    path: Path
    config: Config
    out: Path
    truth: str | None
    report: bool
    options: Options


class Outcome(NamedTuple):
    summary: Summary | None = None
    error: str = ""  # why there is no summary
    notices: tuple[str, ...] = ()


def is_done(job: Job) -> bool:
    """Whether ``job.out`` holds the unchanged results of the same inputs."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        if intact := earlier_results(job.out):
            summary = json.loads((job.out / "summary.json").read_bytes())
            digest = inputs_digest(job.path, job.config, job.truth, job.report, job.options)
            is_current = summary["provenance"]["inputs_sha256"] == digest
            return is_current and intact == set(summary["files"])
    return False


def warm_up(job: Job) -> None:
    """Compile or load the machine code that the job needs. It is the same for every robot."""
    config = load_config({"gps.topic": "fix"} if job.config.aiding else {})
    if not job.options.smooth:
        BufferedEstimator(config)
        return
    from inekf_ros.smoother.estimator import SmoothingEstimator

    with closing(SmoothingEstimator(config)) as estimator:  # it compiles only when it has data
        for stamp_ns in range(SECOND, 2 * SECOND, SECOND // 100):
            estimator.queue_imu(stamp_ns, (0.0, 0.0, 0.0), (0.0, 0.0, 9.81))
        list(estimator.smoothed())


def run(job: Job, on_progress: Callable[[float], object] = float) -> Outcome:
    """``on_progress`` gets the fraction that is done. No error of one bag is raised."""
    notices: list[str] = []

    def listen(event: str | float) -> None:
        if isinstance(event, str):
            notices.append(event)
        else:
            on_progress(event)

    try:
        with redirected(listen):
            return Outcome(replay(*job), "", tuple(notices))
    except (InekfError, OSError) as error:
        return Outcome(error=str(error))
    except Exception as error:
        return Outcome(error=f"{error!r}. Replay this bag alone to see the traceback.")
