"""What every format gives: topics, and blocks of messages that are read one at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container
from dataclasses import dataclass
from pathlib import Path

Message = tuple[str, int, bytes]  # topic, arrival in ns, serialized content


class DamageError(ValueError):
    """Bytes that do not follow the format."""


@dataclass(frozen=True)
class Topic:
    name: str
    type_name: str
    encoding: str  # of its messages: "cdr", "ros1", or one that cannot be read
    definition: str  # as .msg or IDL text; empty where the bag has none


@dataclass(frozen=True)
class Block:
    """About a megabyte of messages that lie together in a file."""

    start_ns: int
    end_ns: int
    topics: frozenset[str]
    read: Callable[[Container[str]], list[Message]]  # those of the given topics, as written


class Storage(ABC):
    """One file of a bag."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.topics: dict[str, Topic] = {}
        self.blocks: list[Block] = []
        self.truncated = False
        self.damaged: set[int] = set()  # places in the file that could not be read
        self._topic_of_id: dict[int, str] = {}

    @abstractmethod
    def close(self) -> None: ...

    def _add_topic(self, id_: int, name: str, type_name: str, encoding: str, text: str) -> None:
        name = self._topic_of_id.setdefault(id_, absolute(name))
        self.topics.setdefault(name, Topic(name, type_name, encoding, text))


def absolute(topic: str) -> str:
    """The name that a node in the root namespace would resolve this one to."""
    return "/" + topic.lstrip("/")
