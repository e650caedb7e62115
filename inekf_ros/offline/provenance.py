"""What made a result: the version, the config and the URDF. And how two results differ in that."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from inekf_ros.config.keys import flat_keys
from inekf_ros.config.schema import Config

Provenance = dict[str, Any]
_DIGEST_SHOWN = 12  # hexadecimal digits
_LABELS = {"version": "version", "code_sha256": "source code", "urdf_sha256": "URDF"}


def provenance(config: Config | None = None, urdf: str | None = None) -> Provenance:
    return {
        "version": version(),
        "code_sha256": code_digest(),
        "urdf_sha256": None if urdf is None else digest(urdf),
        "config": config and plain_keys(config),
    }


def plain_keys(config: Config) -> dict[str, Any]:
    """Every key's value, in the types of JSON."""
    return dict(json.loads(json.dumps(flat_keys(config), default=str)))


def files_of(config: Config) -> list[Path]:
    """The files that replay reads for this config."""
    paths = config.robot.urdf, config.robot.fallback_urdf, config.landmarks.map, config.camera.map
    return [path for path in paths if path]


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


@cache
def version() -> str:
    from importlib import metadata

    try:
        return metadata.version("inekf_ros")
    except metadata.PackageNotFoundError:  # run from a checkout that is not installed
        return "unknown"


@cache
def code_digest() -> str:
    """Of the package's source, which tells apart the commits between two versions."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def differences(records: Sequence[Provenance | None]) -> Iterator[tuple[str, list[str]]]:
    """The name of each item that differs among the results that record it, and its values."""
    items = [dict(_items(record)) if record else {} for record in records]
    for name in dict.fromkeys(name for own in items for name in own):
        if len({own[name] for own in items if name in own}) > 1:
            yield name, [own.get(name, "not recorded") for own in items]


def _items(record: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for key, label in _LABELS.items():
        value = str(record.get(key) or "none")
        yield label, value[:_DIGEST_SHOWN] if key.endswith("sha256") else value
    for name, value in (record.get("config") or {}).items():
        yield name, value if isinstance(value, str) else json.dumps(value, sort_keys=True)
