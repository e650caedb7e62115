"""A list whose items are kept in a temporary file, so that a long run needs little memory."""

import pickle
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Generic, TypeVar

from inekf_ros.errors import InekfError

_Item = TypeVar("_Item")


class SpilledList(Generic[_Item]):
    """The file has no name, so nothing is left of it however the process ends."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._offsets = folder or Path(tempfile.gettempdir()), [0]
        with self._explaining_errors():
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __getitem__(self, index: int) -> _Item:
        with self._explaining_errors():
            self._file.seek(self._offsets[index])
            return pickle.load(self._file)

    def __iter__(self) -> Iterator[_Item]:
        return (self[index] for index in range(len(self)))

    def append(self, item: _Item) -> None:
        with self._explaining_errors():
            self._file.seek(self._offsets[-1])
            pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
            self._offsets.append(self._file.tell())

    def close(self) -> None:
        with suppress(OSError):  # it flushes, which fails again on a full disk
            self._file.close()

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InekfError(
                f"The smoother cannot use its temporary file in {self._folder}: {error.strerror}. "
                "It needs about 2 GB for each hour of the bag. Choose an output folder with more "
                "room."
            ) from None
