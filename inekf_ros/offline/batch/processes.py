"""Run jobs on this computer, each in a process of its own, so that a crash affects only one.

The processes are forked after the filter is loaded, so none of them compiles or imports it.
"""

import gc
import multiprocessing
import signal
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

from inekf_ros.offline.batch.jobs import Job, Outcome, run, warm_up
from inekf_ros.offline.staging import remove_abandoned

_EXIT_TIMEOUT = 5.0  # s for a terminated process to remove its unfinished files


def run_in_processes(
    jobs: Sequence[Job], count: int, on_progress: Callable[[int, float], None]
) -> Generator[tuple[int, Outcome], None, None]:
    """Yields each job's index and outcome as it ends, with at most ``count`` running at once.

    ``on_progress`` gets a job's index and the fraction of it that is done.
    """
    warm_up(jobs[0])
    if jobs[0].report:
        from inekf_ros.offline.report.page import load_plotting

        load_plotting()
    gc.freeze()  # or each process would copy all memory pages at its first collection
    waiting = list(enumerate(jobs))[::-1]
    running: dict[Any, tuple[int, BaseProcess]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < count:
                index, job = waiting.pop()
                receiver, sender = multiprocessing.Pipe(duplex=False)
                fork = multiprocessing.get_context("fork")
                running[receiver] = index, fork.Process(target=_work, args=(job, sender, running))
                with sender:
                    running[receiver][1].start()
            for pipe in wait(list(running)):
                index, process = running[pipe]
                if isinstance(event := _receive(pipe, process), float):
                    on_progress(index, event)
                else:
                    del running[pipe]
                    yield index, event
    finally:
        _stop([process for _, process in running.values() if process.is_alive()])
        for index, _ in running.values():
            remove_abandoned(jobs[index].out)
        gc.unfreeze()


def _work(job: Job, sender: Connection, receivers: dict[Connection, Any]) -> None:
    # Ctrl-C reaches all processes. Only the parent acts on it, so that none is interrupted twice.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for receiver in receivers:  # so that sending fails, and the job ends, if the parent is killed
        receiver.close()
    with suppress(KeyboardInterrupt, BrokenPipeError):
        sender.send(run(job, sender.send))


def _receive(pipe: Any, process: BaseProcess) -> float | Outcome:
    event: float | Outcome | None = None
    with suppress(EOFError, OSError):
        event = pipe.recv()
    if isinstance(event, float):
        return event
    process.join()
    pipe.close()
    return event or Outcome(error=_cause_of_death(process.exitcode or 0))


def _cause_of_death(code: int) -> str:
    if code == -signal.SIGKILL:
        return "Its process was killed, probably for lack of memory. Try fewer --jobs."
    cause = signal.strsignal(-code) if code < 0 else f"exit status {code}"
    return f"Its process ended early ({cause}). Replay this bag alone to see why."


def _stop(processes: list[BaseProcess]) -> None:
    for process in processes:
        process.terminate()
    for process in processes:
        process.join(_EXIT_TIMEOUT)
        process.kill()
        process.join()
