"""Replace a set of files in a folder as one transaction: all of them, or none."""

import os
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from inekf_ros.errors import InekfError


@contextmanager
def staged(folder: Path, names: Collection[str], spared: Collection[str] = ()) -> Iterator[Path]:
    """Yields a temporary folder whose files replace ``names`` if the block raises no exception.

    A file in ``names`` that was not written is left over from an earlier run, and is removed unless
    it is in ``spared``.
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
        stage = folder / f".inekf-{os.urandom(8).hex()}"
        stage.mkdir()
        yield stage
        _swap(stage, folder, [n for n in names if n not in spared or (stage / n).exists()])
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


def _swap(stage: Path, folder: Path, names: Collection[str]) -> None:
    written = [name for name in names if (stage / name).exists()]
    earlier = stage / "earlier"
    earlier.mkdir()
    try:
        for name in names:
            if os.path.lexists(folder / name):
                (folder / name).rename(earlier / name)
        for name in written:
            (stage / name).rename(folder / name)
    except BaseException:
        for name in written:
            if not (stage / name).exists():
                (folder / name).rename(stage / name)
        for path in list(earlier.iterdir()):
            path.rename(folder / path.name)
        raise
