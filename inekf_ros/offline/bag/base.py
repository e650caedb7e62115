"""The interface of each storage format: topics, and blocks of messages read one at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container
from dataclasses import dataclass
from pathlib import Path

Message = tuple[str, int, bytes]  # topic, arrival in ns, serialized content


class DamageError(ValueError):
    """The bytes do not follow the file format."""


@dataclass(frozen=True)
class Topic:
    name: str
    type_name: str
    encoding: str  # "cdr", "ros1", or a serialisation format that cannot be read
    definition: str  # as .msg or IDL text; empty where the bag has none


@dataclass(frozen=True)
class MessageBlock:
    """About a megabyte of messages that are contiguous in a file."""

    start_ns: int
    end_ns: int
    topics: frozenset[str]
    read: Callable[[Container[str]], list[Message]]  # returns the given topics, in file order


class Storage(ABC):
    """One file of a bag."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.topics: dict[str, Topic] = {}
        self.blocks: list[MessageBlock] = []
        self.truncated = False
        self.damaged: set[int] = set()  # the positions in the file that could not be read
        self._topic_of_id: dict[int, str] = {}

    @abstractmethod
    def close(self) -> None: ...

    def _add_topic(self, id_: int, name: str, type_name: str, encoding: str, text: str) -> None:
        name = self._topic_of_id.setdefault(id_, absolute(name))
        if name not in self.topics or not self.topics[name].type_name:
            self.topics[name] = Topic(name, full_type_name(type_name), encoding, text)


def full_type_name(name: str) -> str:
    """`package/msg/Type`, also for ROS 1's `package/Type` and IDL's `package::msg::Type`."""
    name = name.replace("::", "/")
    return name.replace("/", "/msg/") if name.count("/") == 1 else name


def absolute(topic: str) -> str:
    """The absolute topic name, as a node in the root namespace would resolve it."""
    return "/" + topic.lstrip("/")
