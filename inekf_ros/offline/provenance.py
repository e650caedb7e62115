"""What made a result: the version, the config and the URDF. And how two results differ in that."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from inekf_ros.config.keys import flat_keys
from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError
from inekf_ros.files import package_folder
from inekf_ros.offline.formats import FILES

Provenance = dict[str, Any]
_BAG_FILE = re.compile(r"(\.(mcap|db3|bag)(\.zstd|\.active|-wal)?|^metadata\.yaml)$")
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
    keys = flat_keys(config) | {"lidar.map_file": None}  # the node's output
    return [value for value in keys.values() if isinstance(value, Path)]


def bag_files(bag: Path) -> list[tuple[str, int, int, int]]:
    """The name, size, and times of the last write and change of each of a bag's files."""
    folder = bag.parent if bag.name == "metadata.yaml" else bag
    try:
        paths = [bag, bag.with_name(f"{bag.name}-wal")] if folder.is_file() else folder.iterdir()
        kept = (p for p in paths if p == bag or (_BAG_FILE.search(p.name) and p.name not in FILES))
        states = {path.name: path.stat() for path in kept if path.is_file()}
    except OSError:  # the replay reports it
        return []
    return sorted((name, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in states.items())


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


@cache
def version() -> str:
    """From package.xml, since importing pip's metadata would take a percent of a short replay."""
    with suppress(InekfError, OSError):
        manifest = (package_folder("inekf_ros") / "package.xml").read_text("utf-8")
        return manifest.partition("<version>")[2].partition("<")[0]
    return "unknown"


@cache
def code_digest() -> str:
    """Of the package's source, which tells apart the commits between two versions."""
    everything = hashlib.sha256()
    for folder, _, names in sorted(os.walk(Path(__file__).parents[1])):
        for name in sorted(name for name in names if name.endswith(".py")):
            with open(os.path.join(folder, name), "rb", buffering=0) as file:
                everything.update(file.read())
    return everything.hexdigest()


def differences(records: Sequence[Provenance | None]) -> Iterator[tuple[str, list[str]]]:
    """The name of each item that differs among the results that record it, and its values."""
    listed = [dict(items(record)) if record else {} for record in records]
    for name in dict.fromkeys(name for own in listed for name in own):
        if len({own[name] for own in listed if name in own}) > 1:
            yield name, [own.get(name, "not recorded") for own in listed]


def items(record: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """The name of each item, and its value as text."""
    for key, label in _LABELS.items():
        value = str(record.get(key) or "none")
        yield label, value[:_DIGEST_SHOWN] if key.endswith("sha256") else value
    for name, value in (record.get("config") or {}).items():
        yield name, value if isinstance(value, str) else json.dumps(value, sort_keys=True)
