"""Read a bag of any format as one stream of messages in order of arrival."""

import re
import shutil
from bisect import bisect_left
from collections.abc import Collection, Iterator
from contextlib import ExitStack, suppress
from itertools import pairwise
from operator import itemgetter
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import yaml

from inekf_ros.errors import Finding, InekfError, suggest
from inekf_ros.offline.bag.base import DamageError, Message, MessageBlock, Storage, Topic, absolute
from inekf_ros.offline.bag.compression import ZSTD_MAGIC, decompress, decompress_file
from inekf_ros.offline.bag.mcap import McapFile
from inekf_ros.offline.bag.ros1 import Ros1File
from inekf_ros.offline.bag.sqlite import SqliteFile, write_ahead_log
from inekf_ros.offline.trajectory import restarts

_METADATA = "metadata.yaml"
_MAX_METADATA_BYTES = 16 << 20  # bytes
_FILE_NAME = re.compile(r"[^.].*\.(mcap|db3|bag)(\.zstd|\.active)?")
_MAX_WAITING = 100_000  # messages held back to be sorted
_CLOCK_STEP_NS = 50_000_000  # arrivals on one topic that go back further show a step of the clock
_arrival = itemgetter(1)


class Bag:
    """A context manager for a bag's folder or file: MCAP, sqlite3 or ROS 1, split or compressed.

    Raises `InekfError` if nothing can be read. Lesser damage is listed in `findings`.
    """

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        self._findings: list[Finding] = []
        self._damaged_blocks: set[MessageBlock] = set()
        with ExitStack() as self._cleanup:
            try:
                paths = self._paths()
                self._files = self._open_all(paths)
                self.files = [*paths, *paths[0].parent.glob(_METADATA)]
            except OSError as error:
                raise InekfError(f"Cannot read the bag {self.path}: {error}.") from None
            self.topics: dict[str, Topic] = {}
            for file in reversed(self._files):
                self.topics.update(file.topics)
            if not self.topics:
                causes = "".join(f"\n{finding}" for finding in self.findings)
                raise InekfError(f"The bag {self.path} holds no topic that can be read.{causes}")
            self._cleanup = self._cleanup.pop_all()

    def __enter__(self) -> "Bag":
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def topic(self, name: str) -> Topic:
        """The topic with that name, relative to `/`. Raises `InekfError` if there is none."""
        if absolute(name) not in self.topics:
            near = suggest(absolute(name), self.topics)
            raise InekfError(f"The bag {self.path} has no topic {name!r}. {near}")
        return self.topics[absolute(name)]

    @property
    def findings(self) -> list[Finding]:
        """The faults in the files, as far as they have been read."""
        found = list(self._findings)
        if cut := [file.path.name for file in self._files if file.truncated]:
            message = f"{_listed(cut)} ends early: the recording or a copy was interrupted."
            found.append(Finding("truncated-bag", f"{message} It is read up to that point."))
        places = sum(len(file.damaged) for file in self._files) + len(self._damaged_blocks)
        if places:
            message = f"{places} part(s) of the bag are damaged, and their messages are left out."
            found.append(Finding("damaged-bag", f"{message} Copy it again from its source."))
        return found

    def count_blocks(self, topics: Collection[str]) -> int:
        """The number of batches that `batches` will yield."""
        return len(self._blocks(topics))

    def messages(self, topics: Collection[str]) -> Iterator[Message]:
        """Yields (topic, arrival in ns, bytes) for the topics with these absolute names."""
        for batch in self.batches(topics):
            yield from batch

    def batches(self, topics: Collection[str]) -> Iterator[list[Message]]:
        """Yields the same as `messages`, in lists of about a megabyte."""
        wanted, blocks = frozenset(topics), self._blocks(topics)
        if self._clock_restarts(blocks, wanted):
            yield from (self._read(block, wanted) for block in blocks)
            return
        blocks.sort(key=lambda block: block.start_ns)
        waiting: list[Message] = []
        for block, following in zip(blocks, [*blocks[1:], None], strict=False):
            messages = self._read(block, wanted)
            in_order = sorted(messages, key=_arrival)
            if in_order != messages and _steps_back(messages, {}):  # within this block alone
                yield waiting + messages
                waiting = []
                continue
            waiting += in_order
            waiting.sort(key=_arrival)
            ready = len(waiting)
            if following:
                earlier = bisect_left(waiting, following.start_ns, key=_arrival)
                ready = max(earlier, ready - _MAX_WAITING)
            yield waiting[:ready]
            del waiting[:ready]

    def _blocks(self, topics: Collection[str]) -> list[MessageBlock]:
        blocks = (block for file in self._files for block in file.blocks)
        return [block for block in blocks if not block.topics.isdisjoint(topics)]

    def _clock_restarts(self, blocks: list[MessageBlock], wanted: frozenset[str]) -> bool:
        """Whether arrival times jump back, as when a simulator restarts or a clock is corrected.

        Sorting would mix the messages before and after.
        """
        if blocks[1:] and all(a.end_ns < b.start_ns + _CLOCK_STEP_NS for a, b in pairwise(blocks)):
            return False
        recent: dict[str, list[int]] = {}
        return any(_steps_back(self._read(block, wanted), recent) for block in blocks)

    def _read(self, block: MessageBlock, wanted: frozenset[str]) -> list[Message]:
        try:
            messages = block.read(wanted)
        except OSError as error:
            raise InekfError(f"Cannot read the bag {self.path}: {error}.") from None
        if not any(data.startswith(ZSTD_MAGIC) for _, _, data in messages[:3]):
            return messages
        unpacked = []  # recorded with `--compression-mode message`
        for topic, arrival_ns, data in messages:
            try:
                unpacked.append((topic, arrival_ns, decompress("zstd", data)))
            except DamageError:
                self._damaged_blocks.add(block)
        return unpacked

    def _paths(self) -> list[Path]:
        folder = self.path.parent if self.path.name == _METADATA else self.path
        if self.path.is_file() and folder == self.path:
            return [self.path]
        if not folder.is_dir():
            beside = [path.name for path in folder.parent.glob("*")]
            near = f" {suggest(folder.name, beside)}" if beside else ""
            raise InekfError(f"There is no bag at {self.path}.{near}")
        present = {p.name for p in folder.iterdir() if _FILE_NAME.fullmatch(p.name) and p.is_file()}
        if not present:
            inner = sorted(path.parent for path in folder.glob(f"*/{_METADATA}"))
            hint = f" Did you mean {inner[0]}?" if inner else ""
            raise InekfError(f"{folder} is not a bag: it has no .mcap, .db3 or .bag file.{hint}")
        listed = _listed_files(folder / _METADATA)
        if not present & listed:
            if not all(".bag" in Path(name).suffixes for name in present):
                message = f"{folder} has no usable {_METADATA}, so all its files are read."
                remedy = "`ros2 bag reindex` writes it again."
                self._findings.append(Finding("no-metadata", f"{message} {remedy}"))
            # Playing a compressed bag leaves the decompressed files next to the compressed ones.
            listed = present - {f"{name}.zstd" for name in present}
        if missing := sorted(listed - present):
            message = f"{_listed(missing)} is named in {_METADATA} but missing. Copy the whole bag."
            self._findings.append(Finding("missing-bag-file", message))
        return [folder / name for name in sorted(listed & present, key=_natural_sort_key)]

    def _open_all(self, paths: list[Path]) -> list[Storage]:
        files, unreadable = [], []
        for path in paths:
            if file := self._open(path):
                self._cleanup.callback(file.close)
                files.append(file)
            else:
                unreadable.append(path.name)
        if unreadable:
            message = f"{_listed(unreadable)} is empty, or is not an MCAP, sqlite3 or ROS 1 bag."
            if not files:
                raise InekfError(f"Cannot read the bag {self.path}: {message}")
            self._findings.append(Finding("unreadable-bag-file", f"{message} It is left out."))
        return files

    def _open(self, path: Path) -> Storage | None:
        is_whole = True
        if _start_of(path).startswith(ZSTD_MAGIC):
            packed, path = path, self._scratch() / path.stem
            is_whole = decompress_file(packed, path)
        elif log := write_ahead_log(path):
            # Work on a copy: SQLite merges the log into the database, and the user's files must not
            # change.
            scratch = self._scratch()
            shutil.copyfile(log, scratch / log.name)
            path = shutil.copyfile(path, scratch / path.name)
        start = _start_of(path)
        for kind in (McapFile, SqliteFile, Ros1File):
            if start.startswith(kind.MAGIC):
                file = kind(path)
                file.truncated |= not is_whole
                return file
        return None

    def _scratch(self) -> Path:
        return Path(self._cleanup.enter_context(TemporaryDirectory(prefix="inekf-")))


def _listed_files(metadata: Path) -> set[str]:
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError, yaml.YAMLError):
        if metadata.stat().st_size < _MAX_METADATA_BYTES:
            content = yaml.load(metadata.read_bytes(), yaml.BaseLoader)
            paths = content["rosbag2_bagfile_information"]["relative_file_paths"]
            return {Path(path).name for path in paths}
    return set()


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)


def _steps_back(messages: list[Message], recent: dict[str, list[int]]) -> bool:
    """Whether any topic's arrivals do. ``recent`` carries the last of each to the next call."""
    for topic, arrival_ns, _ in messages:
        recent.setdefault(topic, []).append(arrival_ns)
    for arrivals in recent.values():
        if len(restarts(np.array(arrivals, np.int64), _CLOCK_STEP_NS)):
            return True
        del arrivals[:-3]
    return False


def _natural_sort_key(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def _listed(names: list[str]) -> str:
    return names[0] + (f" (and {len(names) - 1} more)" if names[1:] else "")
