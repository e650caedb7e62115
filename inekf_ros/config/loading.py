"""From parameter files, presets and mappings to one checked ``Config``."""

import os
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from operator import attrgetter
from pathlib import Path
from typing import Any

from inekf_ros.config.keys import BY_JOINT, build_config, find_key, flat_keys, key_table
from inekf_ros.config.schema import TEXTBOOK_NOISE, Config
from inekf_ros.config.yaml_entries import MAX_DEPTH, Entry, parse_entries
from inekf_ros.errors import InekfError, suggest
from inekf_ros.files import package_folder, read_text, resolve_path

__all__ = ["flat_keys", "given_keys", "key_table", "load_config", "presets"]

MAX_CONFIG_BYTES = 1_000_000

_WRAPPER = "ros__parameters"
_ROS_KEYS = ("use_sim_time", "qos_overrides", "start_type_description_service", "robot_description")


def load_config(*sources: str | Path | Mapping[str, Any]) -> Config:
    """Layer files, preset names and mappings (nested or dotted) over the defaults.

    A later source wins, and a null in it gives a key its default back.
    """
    values = given_keys(*sources)
    config = build_config(TEXTBOOK_NOISE | values if values.get("filter.textbook") else values)
    checks = _check_robot, _check_imu, _check_contacts, _check_gps, _check_camera, _check_advanced
    for check in checks:
        check(config)
    return config


def given_keys(*sources: str | Path | Mapping[str, Any]) -> dict[str, Any]:
    """The keys that the sources set, by dotted name, each checked on its own."""
    values: dict[str, Any] = {}
    folders: dict[str, Path] = {}
    for source in sources:
        if isinstance(source, Mapping):
            entries, folder = list(_mapping_entries(source, ())), Path.cwd()
        else:
            path = _find(source)
            text = read_text(path, "config file", MAX_CONFIG_BYTES)
            entries, folder = parse_entries(text, str(path)), path.absolute().parent
        for layer in _our_layers(entries):
            parsed = _parse(layer)
            _overlay(values, parsed)
            folders |= dict.fromkeys(parsed, folder)
    values = {name: value for name, value in values.items() if value is not None}
    for name in values:
        if key_table()[name].type == "path":
            values[name] = resolve_path(values[name], folders[name])
    return values


def presets() -> dict[str, Path]:
    """The file of each preset, by name."""
    return {path.stem: path for path in sorted(package_folder("inekf_ros").glob("config/*.yaml"))}


def _overlay(values: dict[str, Any], layer: dict[str, Any]) -> None:
    """A key by joint is layered joint by joint, and gathered in a dict."""
    values |= {name: value for name, value in layer.items() if name in key_table()}
    for key in (key.name for key in key_table().values() if key.type == BY_JOINT):
        own = {k.removeprefix(key + "."): v for k, v in layer.items() if k.startswith(key + ".")}
        merged = (values.get(key) or {}) | own
        values[key] = {joint: v for joint, v in merged.items() if v is not None} or None


def _find(source: str | Path) -> Path:
    name = os.path.expanduser(source)
    if (os.path.exists(name) and not os.path.isdir(name)) or "/" in name or "." in name:
        return resolve_path(name, Path())
    if name.lower() not in presets():
        raise InekfError(f"There is no config file or preset '{name}'. {suggest(name, presets())}")
    return presets()[name.lower()]


def _mapping_entries(mapping: Mapping[str, Any], path: tuple[str, ...]) -> Iterator[Entry]:
    for name, value in mapping.items():
        if isinstance(value, Mapping) and len(path) < MAX_DEPTH:
            yield from _mapping_entries(value, (*path, str(name)))
        else:
            yield Entry((*path, str(name)), value, "Config")


def _our_layers(entries: list[Entry]) -> tuple[list[Entry], list[Entry]]:
    """Without wrappers and other nodes' sections: what is for every node, and what is for ours."""
    sections: dict[str, list[Entry]] = {}
    for entry in entries:
        node, wrapper, key = ".".join(entry.path).partition(_WRAPPER)
        if not wrapper:
            node, key = "", node
        path = tuple(key.removeprefix(".").split("."))
        if path[0] not in _ROS_KEYS and (key or entry.value is not None):
            sections.setdefault(node.rstrip("."), []).append(entry._replace(path=path))
    named = [node for node in sections if node and not node.endswith("*")]
    common = [entry for node in sections if node not in named for entry in sections[node]]
    ours = (
        [node for node in named if "inekf" in node.lower()]
        or [node for node in named if any(map(_is_distinctly_ours, sections[node]))]
        or ([] if common else named)
    )
    if len(ours) < len(named):  # then some of the common keys may be meant for the other nodes
        common = [entry for entry in common if get_close_matches(entry.path[0], _groups(), 1, 0.8)]
    return common, [entry for node in ours for entry in sections[node]]


def _is_distinctly_ours(entry: Entry) -> bool:
    """Keys outside a group, such as `publish_tf`, are common among other nodes too."""
    return len(entry.path) > 1 and find_key(".".join(entry.path)) is not None


def _parse(entries: list[Entry]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for path, value, where in entries:
        name = ".".join(path)
        if (known := find_key(name)) is None:
            members = [key for key in key_table() if key.startswith(name + ".")]
            if members and value is None:  # a group whose keys are all commented out
                continue
            raise InekfError(f"{where}: {_unknown_key_message(name, members)}")
        try:
            parsed = known.parse(value)
        except InekfError as error:
            raise InekfError(f"{where}: {error}") from None
        if values.setdefault(name, parsed) != parsed:
            raise InekfError(f"{where}: {name} is set twice, to different values. Remove one.")
    return values


def _unknown_key_message(name: str, members: list[str]) -> str:
    if members:
        return f"'{name}' is a group and takes no value. Put its keys below: {', '.join(members)}."
    for key in key_table():
        if name.endswith("." + key) and name.split(".")[0] not in _groups():
            return (
                f"unknown key '{name:.200}'. For '{key}', put `{_WRAPPER}:` (two underscores) "
                "right below the node's name, and the keys below that."
            )
    misplaced = [key for key in key_table() if key.split(".")[-1] == name.split(".")[-1]]
    near = suggest(name, key_table())
    if 0 < len(misplaced) <= 2:
        near = f"Did you mean {' or '.join(map(repr, misplaced))}?"
    return f"unknown key '{name:.200}'. {near}"


def _groups() -> set[str]:
    return {name.partition(".")[0] for name in key_table()}


def _check_robot(config: Config) -> None:
    robot = config.robot
    for key in ("robot.feet", "joints.names", "contacts.feet"):
        names = attrgetter(key)(config)
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InekfError(f"{key} lists '{repeated[0]}' twice. List each once.")
    if robot.foot_shape in ("sphere", "wheel") and not robot.foot_radius:
        raise InekfError(
            f"robot.foot_shape is {robot.foot_shape}, but has no size. Set robot.foot_radius."
        )
    if robot.foot_axis is not None and max(map(abs, robot.foot_axis)) < 1e-9:
        raise InekfError("robot.foot_axis is zero. Give a direction, as in [0.0, 0.0, 1.0].")
    frames = config.frames
    if len({frames.prefix + frames.odom, frames.map, frames.prefix + robot.base_frame}) < 3:
        raise InekfError("frames.odom, frames.map and robot.base_frame must differ. Rename one.")
    if frames.footprint in (frames.odom, frames.map, robot.base_frame):
        raise InekfError(
            f"frames.footprint is '{frames.footprint}', which is another frame's name. "
            "Give it its own, such as base_footprint."
        )


def _check_imu(config: Config) -> None:
    for key in ("imu.gyroscope_scale", "imu.accelerometer_scale"):
        if not all(attrgetter(key)(config)):
            raise InekfError(f"{key} is zero, which would erase the readings. Its default is 1.")


def _check_contacts(config: Config) -> None:
    contacts, feet = config.contacts, len(config.robot.feet)
    make, break_ = contacts.make, contacts.break_
    if (make is None) != (break_ is None):
        raise InekfError("contacts.make and contacts.break go together. Set both, or neither.")
    if make is not None and break_ is not None and break_ > make:
        raise InekfError(
            f"contacts.break ({break_:g}) is above contacts.make ({make:g}). Swap them."
        )
    if feet and contacts.source in ("flag", "force") and len(contacts.topics) not in (1, feet):
        raise InekfError(
            f"contacts.topics has {len(contacts.topics)} topics for {feet} robot.feet. "
            "Give one topic for all feet, or one for each."
        )
    if contacts.feet and (lacking := [f for f in config.robot.feet if f not in contacts.feet]):
        raise InekfError(
            f"contacts.feet lacks {', '.join(lacking)}. "
            "List each of robot.feet, in the order of the message's values."
        )
    if contacts.source == "spring" and len(contacts.springs) not in (0, feet):
        raise InekfError(
            f"contacts.springs has {len(contacts.springs)} joints for {feet} robot.feet. "
            "Give one for each foot."
        )


def _check_camera(config: Config) -> None:
    camera = config.camera
    if camera.right_image_topic and not camera.image_topic:
        raise InekfError("camera.right_image_topic needs the left camera's camera.image_topic too.")
    for key in ("right_image_topic", "landmarks", "map"):
        if getattr(camera, key) and not camera.right_info_topic:
            raise InekfError(f"camera.{key} is for a stereo pair. Set camera.right_info_topic too.")


def _check_advanced(config: Config) -> None:
    if config.advanced.non_holonomic_constraint and not config.aiding:
        raise InekfError(
            "advanced.non_holonomic_constraint needs an aiding sensor, and none is on. Set a topic "
            "such as gps.topic or external_velocity.topic, or remove the key."
        )


def _check_gps(config: Config) -> None:
    origin = config.gps.origin
    if origin and (abs(origin[0]) > 90 or abs(origin[1]) > 360 or abs(origin[2]) > 1e5):
        raise InekfError(
            "gps.origin is not on the Earth. Write latitude and longitude in degrees, "
            "then altitude in metres."
        )
