"""Replace a set of files in a folder as one transaction, without losing a file of the user's."""

import os
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from inekf_ros.errors import InekfError
from inekf_ros.offline.ownership import checksum
from inekf_ros.offline.progress import notify

_PREFIX, _RANDOM_BYTES = ".inekf-", 8  # of a staging folder's name
_EARLIER = ".earlier"  # in it, the folder that holds the replaced files until all are in place


@contextmanager
def staged(
    folder: Path,
    names: Collection[str],
    own: Callable[[], Collection[str]] = tuple,
    inputs: Iterable[Path | str | None] = (),
) -> Iterator[Path]:
    """Yields a temporary folder whose files replace ``names`` if the block raises no exception.

    ``own`` gives the names of the command's earlier results. These are replaced, or removed if
    the block does not write them. Any other file, and any of ``inputs``, stays as it is, or gets
    another name if a result needs its own.
    """
    created, stage = [], None
    try:
        created = [path for path in (folder, *folder.parents) if not path.exists()]
        if not created and not folder.is_dir():
            raise InekfError(f"{folder} is a file. `--out` names a folder.")
        for path in (folder / name for name in names):
            if path.suffix and path.is_dir():
                raise InekfError(f"{path} is a folder, but a result file needs that name. Move it.")
        folder.mkdir(parents=True, exist_ok=True)
        # Named before it exists, so that an interrupt just after its creation still removes it.
        stage = folder / f"{_PREFIX}{os.urandom(_RANDOM_BYTES).hex()}"
        stage.mkdir()
        yield stage
        _replace(stage, folder, names, own(), [Path(path) for path in inputs if path])
    except OSError as error:
        raise InekfError(
            f"Cannot write to {folder}: {error.strerror or error}. Nothing there has changed."
        ) from None
    finally:
        if stage:
            shutil.rmtree(stage, ignore_errors=True)
        for path in created:
            with suppress(OSError):  # rmdir only removes empty folders
                path.rmdir()


def remove_abandoned(folder: Path) -> None:
    """Remove the staging folders of killed processes, unless they hold earlier results."""
    for stage in folder.glob(_PREFIX + "[0-9a-f]" * 2 * _RANDOM_BYTES):
        if not (stage / _EARLIER).exists():
            shutil.rmtree(stage, ignore_errors=True)


def _replace(
    stage: Path, folder: Path, names: Collection[str], own: Collection[str], inputs: list[Path]
) -> None:
    written = [name for name in names if (stage / name).exists()]
    moves, notices = [], []
    for path in filter(os.path.lexists, (folder / name for name in names)):
        is_input, is_written = _holds_any(path, inputs), path.name in written
        is_equal = is_written and path.name not in own and _is_equal(path, stage / path.name)
        if not is_input and (path.name in own or is_equal):
            moves.append((path, stage / _EARLIER / path.name))
        elif is_written:
            moves.append((path, backup := _unused_name(path)))
            cause = "it is an input" if is_input else "it is not an unchanged earlier result"
            notices.append(f"Moved {path} to {backup}: {cause}, and a result needs its name.")
    (stage / _EARLIER).mkdir()
    _rename_all([*moves, *((stage / name, folder / name) for name in written)])
    for notice in notices:
        notify(notice)


def _rename_all(moves: list[tuple[Path, Path]]) -> None:
    """Make all the moves, or none."""
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            source.rename(target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                target.rename(source)
        raise


def _holds_any(path: Path, inputs: list[Path]) -> bool:
    """Whether ``path`` is one of ``inputs`` under any name, or a folder that contains one."""
    real = [Path(os.path.realpath(given)) for given in inputs if os.path.exists(given)]
    places = (place for given in real for place in (given, *given.parents))
    return path.exists() and any(map(path.samefile, places))


def _is_equal(old: Path, new: Path) -> bool:
    return checksum(old) == checksum(new)


def _unused_name(path: Path) -> Path:
    names = (path.with_name(f"{path.stem}.backup-{n}{path.suffix}") for n in count(1))
    return next(name for name in names if not os.path.lexists(name))
