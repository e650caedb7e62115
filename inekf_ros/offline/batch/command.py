"""`inekf replay` with several bags, or on a cluster."""

import os
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from os.path import realpath
from pathlib import Path

from inekf_ros.errors import InekfError
from inekf_ros.files import read_urdf
from inekf_ros.offline.batch.jobs import Job, Outcome, is_done
from inekf_ros.offline.batch.names import folder_names
from inekf_ros.offline.batch.processes import run_in_processes
from inekf_ros.offline.progress import notify, progress_bar, redirected
from inekf_ros.offline.provenance import bag_files, files_of
from inekf_ros.offline.report.index import INDEX_FILES, write_index
from inekf_ros.offline.report.overview import Overview, overview_of
from inekf_ros.offline.results import Summary
from inekf_ros.offline.staging import remove_abandoned
from inekf_ros.offline.text import printable

_UNFINISHED = "The command ended before this bag was done. Run it again."


def replay_many(
    bags: Sequence[Path], template: Job, processes: int = 1, scheduler: str | None = None
) -> None:
    """Do ``template`` for each of ``bags``, into a folder of its own, and write the index.

    Raises `InekfError` if a bag failed, after the others have finished.
    """
    out = template.out
    if template.config.robot.urdf:
        read_urdf(template.config.robot.urdf)  # an error here would be the same for every bag
    if os.path.lexists(out) and not out.is_dir():
        raise InekfError(f"{out} is a file. `--out` names a folder.")
    names = folder_names(bags, [*INDEX_FILES, *(p.name for p in out.glob("*") if not p.is_dir())])
    # An estimate.mcap of an earlier run may be among the bags.
    inside = [bag.absolute() for bag in bags if Path(realpath(bag)).is_relative_to(realpath(out))]
    template = template._replace(options=template.options._replace(other_inputs=inside))
    jobs = [
        template._replace(path=bag, out=out / name, truth=_truth_of(bag, template.truth))
        for bag, name in zip(bags, names, strict=True)
    ]
    rows: dict[Path, Overview] = {}
    try:
        skipped = _run_all(jobs, rows, processes, scheduler)
    finally:
        if rows:  # after an interrupt too, since the old index no longer matches the folders
            listed = [rows.get(job.out) or _failed(job, _UNFINISHED) for job in jobs]
            inputs = [*bags, template.truth, *files_of(template.config)]
            write_index(out, listed, inputs)
    failed = [row for row in rows.values() if row.error]
    replayed = len(jobs) - skipped - len(failed)
    print(f"{len(jobs)} bags: {replayed} replayed, {skipped} skipped, {len(failed)} failed")
    print(f"Wrote {', '.join(INDEX_FILES)} in {out}")
    if failed:
        raise InekfError(f"{len(failed)} of {len(jobs)} bags failed. The index gives each cause.")


def replay_remotely(job: Job, scheduler: str) -> Summary:
    """As `replay` does it, but on a worker of the cluster."""
    ((_, outcome),) = _outcomes([job], 1, scheduler, lambda *_: None)
    for notice in outcome.notices:
        notify(notice)
    if outcome.summary is None:
        raise InekfError(outcome.error)
    return outcome.summary


def _run_all(
    jobs: list[Job], rows: dict[Path, Overview], processes: int, scheduler: str | None
) -> int:
    """Fill ``rows`` as the jobs end, and return how many were done already."""
    sizes = {job.out: 1 + sum(size for _, size, *_ in bag_files(job.path)) for job in jobs}
    fractions = dict.fromkeys(sizes, 0.0)
    with (
        progress_bar(f"replaying {len(jobs)} bags", sum(sizes.values())) as bar,
        redirected(lambda notice: bar.print(str(notice), is_warning=True)),
    ):

        def advance(job: Job, fraction: float) -> None:
            bar.advance(max(fraction - fractions[job.out], 0) * sizes[job.out])
            fractions[job.out] = max(fraction, fractions[job.out])

        def record(job: Job, error: str = "", remark: str = "") -> None:
            row = rows[job.out] = _failed(job, error) if error else overview_of(job.out)
            advance(job, 1.0)
            bar.print(printable(f"{row.name}: {remark}{row.line()}"), bool(row.error))

        for job in filter(is_done, jobs):
            record(job, remark="skipped, unchanged. ")
        skipped = len(rows)
        # The largest go first, so that no process is left alone with one at the end.
        due = sorted((job for job in jobs if job.out not in rows), key=lambda j: -sizes[j.out])
        if due:
            outcomes = _outcomes(due, processes, scheduler, lambda i, done: advance(due[i], done))
            with closing(outcomes):
                for index, outcome in outcomes:
                    remove_abandoned(due[index].out)
                    for notice in outcome.notices:
                        notify(notice)
                    record(due[index], outcome.error)
    return skipped


def _outcomes(
    jobs: list[Job],
    processes: int,
    scheduler: str | None,
    on_progress: Callable[[int, float], None],
) -> Generator[tuple[int, Outcome], None, None]:
    if scheduler is None:
        return run_in_processes(jobs, processes, on_progress)
    from inekf_ros.offline.batch.cluster import run_on_cluster

    return run_on_cluster(jobs, scheduler)


def _failed(job: Job, error: str) -> Overview:
    return Overview(job.out.name, str(job.path), error=error)


def _truth_of(bag: Path, truth: str | None) -> str | None:
    """A relative path that is not in the working directory may be in or beside each bag."""
    if truth is None or os.path.lexists(truth):
        return truth
    candidates = (
        os.path.join(folder, truth) for folder in (bag, Path(os.path.abspath(bag)).parent)
    )
    return next(filter(os.path.isfile, candidates), truth)
