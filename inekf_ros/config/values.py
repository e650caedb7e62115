"""The types of config values that Python lacks, and how a key is declared."""

from collections.abc import Iterator, Mapping
from dataclasses import field
from typing import Annotated, Any

Triple = tuple[float, float, float]
PerAxis = Annotated[Triple, "one number stands for all three"]


class ByJoint(Mapping[str, float]):
    """Numbers by joint name. It is read-only and hashable, as the rest of a `Config` is."""

    def __init__(self, values: Mapping[str, float] | None = None) -> None:
        self._values = dict(values or {})

    def __getitem__(self, joint: str) -> float:
        return self._values[joint]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(frozenset(self._values.items()))

    def __repr__(self) -> str:
        return repr(self._values)


def key(default: Any, doc: str, low: float | None = None, high: float | None = None) -> Any:
    return field(default=default, metadata={"doc": doc, "low": low, "high": high})
