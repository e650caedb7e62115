"""The node's parameters: `config`, and every config key, which overrides the files."""

import os
import sys
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, ParameterDescriptor
from rclpy.node import Node

from inekf_ros.config.keys import Key
from inekf_ros.config.loading import flat_keys, key_table, load_config
from inekf_ros.config.schema import Config
from inekf_ros.errors import InekfError


class PermissiveNode(Node):
    """Declares every parameter that it is given, so that unknown ones can be rejected."""

    def __init__(self, name: str) -> None:
        super().__init__(name, automatically_declare_parameters_from_overrides=True)

    def declare_parameters(self, namespace: str, parameters: Any, *args: Any, **kwargs: Any) -> Any:
        for _, *rest in parameters:
            if len(rest) == 2 and rest[0] is None:  # ROS reads `[]` as a value without a type
                rest[1].dynamic_typing = True
        return super().declare_parameters(namespace, parameters, *args, **kwargs)


def read_parameters(node: Node) -> tuple[Config, str]:
    """Return the config and `robot_description`, and declare each key with its effective value."""
    parameters: dict[str, Any] = node.get_parameters_by_prefix("")
    given = {name: parameter.value for name, parameter in parameters.items()}
    overrides = {name: value for name, value in given.items() if name != "config"}
    for name, value in overrides.items():
        if name in key_table() and key_table()[name].type == "path" and isinstance(value, str):
            overrides[name] = _resolve_against_params_file(value)
    sources = _sources(given.get("config") or [])
    config = load_config(*map(_resolve_against_params_file, sources), overrides)
    description = given.get("robot_description") or ""
    if not isinstance(description, str):
        raise InekfError("The parameter robot_description must be the text of a URDF.")

    declared: list[Any] = [
        (
            "config",
            ",".join(sources),
            _descriptor("Config files or presets; later ones take precedence"),
        ),
        ("robot_description", description, _descriptor("URDF text, used without `robot.urdf`")),
    ]
    for name, value, key in _entries(config):
        descriptor = _descriptor(key.doc)
        descriptor.additional_constraints = ", ".join(key.choices)
        if type(value) in (int, float) and key.low is not None and key.high is not None:
            limits = FloatingPointRange(from_value=float(key.low), to_value=float(key.high))
            descriptor.floating_point_range = [limits]
        declared.append((name, _parameter_value(value), descriptor))
    for name, _, _ in declared:
        if name in given:
            node.undeclare_parameter(name)
    node.declare_parameters("", declared, ignore_override=True)
    return config, description


def _entries(config: Config) -> Iterator[tuple[str, Any, Key]]:
    """ROS has no mappings, so each joint of a key by joint is a parameter of its own."""
    for name, value in flat_keys(config).items():
        key = key_table()[name]
        if isinstance(value, dict):
            yield from ((f"{name}.{joint}", number, key) for joint, number in value.items())
        else:
            yield name, value, key


def _sources(value: Any) -> list[str]:
    if isinstance(value, str):
        value = [value] if os.path.isfile(value) else value.split(",")
    if not isinstance(value, list) or not all(isinstance(source, str) for source in value):
        raise InekfError(f"config cannot be {value!r}. Name files or presets, separated by commas.")
    return [source.strip() for source in value if source.strip()]


def _resolve_against_params_file(path: str) -> str:
    """Resolve a relative path against its --params-file, which ROS does not keep track of."""
    if any(word.endswith(f":={path}") for word in sys.argv):
        return path
    files = [Path(name) for flag, name in pairwise(sys.argv) if flag == "--params-file"]
    beside = [file.absolute().parent / path for file in reversed(files)]
    return next((str(candidate) for candidate in beside if os.path.isfile(candidate)), path)


def _descriptor(description: str) -> ParameterDescriptor:
    return ParameterDescriptor(description=description, read_only=True)


def _parameter_value(value: Any) -> Any:
    """A parameter cannot be null or an empty list, so both become "", which the loader accepts."""
    if isinstance(value, tuple):
        return list(value) or [""]
    if value is None:
        return ""
    if type(value) is int:  # ROS parameters are typed, and the files use floats for all numbers
        return float(value)
    return str(value) if isinstance(value, Path) else value
