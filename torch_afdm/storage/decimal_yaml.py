"""YAML whose numbers are decimal. In YAML 1.1, which PyYAML reads, 1:6 is 66 and 010 is 8."""

import contextlib
import re
from collections.abc import Iterator

import yaml
from yaml.constructor import SafeConstructor


def _integer(loader: SafeConstructor, node: yaml.ScalarNode) -> int | str:
    if re.fullmatch(r"[-+]?\d+", node.value):
        return int(node.value)
    return node.value if ":" in node.value else loader.construct_yaml_int(node)


def _real(loader: SafeConstructor, node: yaml.ScalarNode) -> float | str:
    return node.value if ":" in node.value else loader.construct_yaml_float(node)


@contextlib.contextmanager
def decimal_yaml() -> Iterator[None]:
    """Have every safe loader leave 1:6 as text, and read 010 as 10.

    A loader of our own would not do. For a typed flag, jsonargparse takes its own in any mode.
    """
    usual = SafeConstructor.yaml_constructors
    ours = {"tag:yaml.org,2002:int": _integer, "tag:yaml.org,2002:float": _real}
    SafeConstructor.yaml_constructors = usual | ours
    try:
        yield
    finally:
        SafeConstructor.yaml_constructors = usual
