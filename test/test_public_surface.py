"""All that users' programs may rely on stands in public_surface.txt, one item a line.

A line there may never change or go. Add one only for what has to be public from then on.
"""

import argparse
import dataclasses
import inspect
import json
import re
from pathlib import Path

import pytest
from commands import program

import inekf_ros
from inekf_ros import cli
from inekf_ros.config.keys import key_table
from inekf_ros.config.loading import presets
from inekf_ros.offline.formats import FILES
from inekf_ros.offline.report.index import COLUMNS, INDEX_FILES

ROOT = Path(__file__).resolve().parents[1]
PINNED = Path(__file__).with_name("public_surface.txt").read_text().splitlines()
OF_EVERY_NODE = re.compile(r"/rosout|/parameter_events|parameter|type_description")


def pinned(*kinds):
    return sorted(line for line in PINNED if line.startswith(tuple(f"{kind} " for kind in kinds)))


def extended(subject, items):
    """A list may grow at its end. The items that came later are pinned in a line of their own."""
    line = f"{subject} {items}"
    first = next((old for old in PINNED if line.startswith(f"{old},")), line)
    yield first
    if first != line:
        yield f"{subject} then {line[len(first) + 1 :].strip()}"


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def with_options(subject, function):
    """A signature may grow at its end, by arguments that have defaults."""
    line = subject + signature(function)
    first = next((old for old in PINNED if old.startswith(f"{subject}(")), line)
    later = line.removeprefix(first[:-1]).removeprefix(", ")[:-1]
    if line.startswith(first[:-1]) and later and all("=" in part for part in later.split(", ")):
        yield from (first, f"{subject} then {later}")
    else:
        yield line


def python():
    for name in inekf_ros.__all__:
        thing = getattr(inekf_ros, name)
        is_made_by_users = name in ("Estimator", "Filter", "LowStateAdapter", "load_config")
        yield f"python {name}{signature(thing) if is_made_by_users else ''}"
        if inspect.isclass(thing) and not issubclass(thing, Exception):
            members = dict(inspect.getmembers(thing))
            if dataclasses.is_dataclass(thing):
                members |= dict.fromkeys(field.name for field in dataclasses.fields(thing))
            for member, value in members.items():
                if not member.startswith("_"):
                    subject = f"python {name}.{member}"
                    yield from with_options(subject, value) if callable(value) else [subject]


def commands():
    for name in re.findall(r'"(\w+) = inekf_ros\.', (ROOT / "setup.py").read_text()):
        yield f"program {name}"
    parser = cli._parser()
    (choice,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    for command in (parser, *choice.choices.values()):
        line = " ".join(["command", *command.format_usage().split()[1:]]).replace(" [-h]", "")
        line = line.replace("DIR [DIR ...]", "DIR DIR [DIR ...]")  # any number includes two
        # Optional flags that came later are pinned in lines of their own.
        for later in (old for old in PINNED if old.startswith(f"command {command.prog} also [")):
            if (flag := later.partition(" also")[2]) in line:
                line = line.replace(flag, "")
                yield later
        yield line
    for file in (ROOT / "launch").glob("*.launch.py"):
        for argument in re.findall(r'DeclareLaunchArgument\(\s*"(\w+)"', file.read_text()):
            yield f"launch {file.name} {argument}"


def config():
    yield from (f"preset {name}" for name in presets())
    for key in key_table().values():
        yield from extended(f"key {key.name}:", ", ".join(key.choices) or key.type)


def outputs(folder):
    walk, out = folder / "walk", folder / "out"
    assert cli.main(["sim", "--config=cassie", "--duration=2", f"--out={walk}"]) == 0
    options = f"--config={walk}/config.yaml", f"--truth={walk}/truth.tum", f"--out={out}"
    assert cli.main(["replay", f"{walk}/bag", *options, "--no-report", "--loop", "--level"]) == 0
    yield from (f"file {name}" for name in (*FILES, *INDEX_FILES))
    yield from extended("columns index.csv", ",".join(COLUMNS))
    for name in ("states.csv", "trace.csv"):
        yield from extended(f"columns {name}", (out / name).read_text().splitlines()[0])
    summary = json.loads((out / "summary.json").read_text())
    yield f"summary format_version {summary.pop('format_version')}"
    yield from (f"summary {key}" for key in summary)
    parts = summary["segments"][0], summary["errors"], summary["drift"], summary["health"]
    for name, part in zip(("segments", "errors", "drift", "health"), parts, strict=True):
        yield from (f"summary {name}.{key}" for key in part)


def findings():
    page = (ROOT / "docs/troubleshooting.md").read_text()  # test_docs.py holds it to the source
    yield from (f"finding {code}" for code in re.findall(r"^\| `\[(.+?)\]`", page, re.M))


def graph(observer, node):
    for kind, ask in (
        ("publishes", observer.get_publisher_names_and_types_by_node),
        ("subscribes", observer.get_subscriber_names_and_types_by_node),
        ("serves", observer.get_service_names_and_types_by_node),
    ):
        for name, (type_name,) in ask(node, "/"):
            if not OF_EVERY_NODE.search(name):
                yield f"{node} {kind} {name} {type_name}"


def test_names_signatures_flags_keys_columns_and_codes(tmp_path):
    found = sorted([*python(), *commands(), *config(), *outputs(tmp_path), *findings()])
    kinds = "python", "program", "command", "launch", "preset", "key", "file", "columns"
    assert found == pinned(*kinds, "summary", "finding")


@pytest.mark.parametrize("node", ["inekf", "inekf_tracker", "inekf_lidar"])
def test_topics_and_services(node, player):
    from inekf_ros.ros.harness import NodeProcess

    keys = "config:=go2", "camera.image_topic:=image", "lidar.topic:=points"
    command = program("inekf_node" if node == "inekf" else node)
    with NodeProcess(*(word for key in keys for word in ("-p", key)), command=command):
        assert player.until(lambda: node in player.node.get_node_names())
        player.until(lambda: sorted(graph(player.node, node)) == pinned(node))
        assert sorted(graph(player.node, node)) == pinned(node)
