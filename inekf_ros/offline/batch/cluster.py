"""Run jobs on a Dask cluster whose workers see the same files as this computer."""

import asyncio
import os
import threading
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from typing import Any

from inekf_ros.errors import InekfError
from inekf_ros.installing import pip_command
from inekf_ros.offline.batch.jobs import Job, Outcome, run, warm_up
from inekf_ros.offline.progress import notify
from inekf_ros.offline.provenance import code_digest

try:
    import distributed
except ImportError:
    raise InekfError(
        f"--scheduler needs Dask. Run `{pip_command('distributed')}`, or use --jobs."
    ) from None

_CONNECT_TIMEOUT = 10.0  # s
_POLL_PERIOD = 1.0  # s between checks that the cluster has workers
_RESTART_TIME = 5.0  # s that a dead worker usually takes to come back
_NO_WORKER_TIMEOUT = 60.0  # s; long enough for a cluster that starts its workers on demand
# matplotlib's style and numba's compiler are global, and Python's threads would gain no time.
_ONE_AT_A_TIME = threading.Lock()


def run_on_cluster(jobs: Sequence[Job], address: str) -> Generator[tuple[int, Outcome], None, None]:
    """Yields each job's index and outcome as it ends. Dask repeats the job of a worker that dies.

    Raises `InekfError` if the scheduler does not answer, or has no worker for a minute.
    """
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except Exception as error:  # each transport raises its own
        raise InekfError(
            f"Cannot connect to the Dask scheduler at {address}: {error}. "
            "Give the address that `dask scheduler` prints, as in tcp://HOST:8786."
        ) from None
    with client:

        def submit(index: int) -> Any:
            job = _with_absolute_paths(jobs[index])
            return client.submit(_work, job, code_digest(), pure=False, priority=-index)

        # One worker compiles first, so that the others find the code if they share its cache.
        list(_results(client, {client.submit(_warm_up, jobs[0], pure=False): 0}))
        suspects = []
        for index, result in _results(client, {submit(i): i for i in range(len(jobs))}):
            if isinstance(result, distributed.KilledWorker):
                suspects.append(index)
            else:
                yield index, _outcome(result, jobs[index])
        # Dask blames every job that a dead worker held, so each of those gets a run on its own.
        for suspect in suspects:
            for index, result in _results(client, {submit(suspect): suspect}):
                yield index, _outcome(result, jobs[index])


def _warm_up(job: Job) -> None:
    with _ONE_AT_A_TIME:
        warm_up(job)


def _work(job: Job, expected_code: str) -> Outcome:
    if code_digest() != expected_code:
        return Outcome(
            error="The worker runs another version of inekf_ros. Install this one there."
        )
    with _ONE_AT_A_TIME:
        return run(job)


def _with_absolute_paths(job: Job) -> Job:
    """A worker has its own working directory. The config's paths are already absolute."""
    truth = os.path.abspath(job.truth) if job.truth and os.path.isfile(job.truth) else job.truth
    options = job.options._replace(source=str(job.path))
    return job._replace(
        path=job.path.absolute(), out=job.out.absolute(), truth=truth, options=options
    )


def _results(client: Any, pending: dict[Any, int]) -> Iterator[tuple[int, Any]]:
    """Yields each future's index, and its value or exception, as it ends."""
    last_worker_at, has_warned = time.monotonic(), False
    while pending:
        with suppress(Exception):  # a timeout, or a cancelled future, whose result tells why
            distributed.wait(list(pending), _POLL_PERIOD, "FIRST_COMPLETED")
        for future in [future for future in pending if future.done()]:
            try:
                result = future.result(_CONNECT_TIMEOUT)
            except (TimeoutError, asyncio.TimeoutError) as error:
                if future.status != "error":  # it died with its worker, and is being repeated
                    continue
                result = error
            except Exception as error:
                result = error
            future.release()  # or Dask would repeat the job if its worker died later
            yield pending.pop(future), result
        if not pending or _has_workers(client):
            last_worker_at = time.monotonic()
        elif (waited := time.monotonic() - last_worker_at) > _NO_WORKER_TIMEOUT:
            raise InekfError(
                "The Dask cluster has no worker. Start one with `dask worker`, and run the same "
                "command again, which skips the bags that are done."
            )
        elif waited > _RESTART_TIME and not has_warned:
            has_warned = True
            notify(f"The Dask cluster has no worker. Waiting up to {_NO_WORKER_TIMEOUT:.0f} s.")


def _has_workers(client: Any) -> bool:
    try:
        return bool(client.nthreads())
    except Exception:  # the connection is lost, and Dask is about to cancel the futures
        return False


def _outcome(result: Outcome | Exception, job: Job) -> Outcome:
    if isinstance(result, distributed.KilledWorker):
        return Outcome(error="Each worker that took it died. Check the workers' memory limit.")
    if isinstance(result, Exception):
        return Outcome(
            error=f"The cluster could not run it ({result!r:.300}). Check that the scheduler and "
            "the workers are running, and that they have inekf_ros installed."
        )
    if result.summary and not os.path.exists(job.out / "summary.json"):
        return Outcome(
            error=f"The worker wrote {job.out}, but it is not visible here. Choose an --out on a "
            "file system that the workers share, under the same path."
        )
    return result
