"""Building a designer from a model definition: a class path and its arguments."""

import inspect
import re
from pathlib import Path
from typing import Any

import yaml
from torch import nn

from torch_afdm.arguments.importing import import_named, is_import_name
from torch_afdm.design.problem import Problem
from torch_afdm.storage.decimal_yaml import decimal_yaml
from torch_afdm.storage.encoding import read_yaml_text
from torch_afdm.storage.shipped import find_yaml
from .any_depth import AnyDepthPredictor
from .checkpoint import bounded, load_predictor
from .unrolled import UnrolledPredictor

_SHIPPED = re.compile(r"predictor(?::(\d+))?")


def read_definition(definition: str | Path | dict[str, Any]) -> tuple[dict[str, Any], Path]:
    """Return a definition's fields, and the folder that holds it."""
    fields, folder = definition, Path.cwd()
    if (shipped := _SHIPPED.fullmatch(str(definition))) and not Path(shipped[0]).is_file():
        steps = int(shipped[1]) if shipped[1] else None
        fields = {"class_path": "torch_afdm.load_predictor", "init_args": {"steps": steps}}
    elif isinstance(definition, str) and is_import_name(definition):
        fields = {"class_path": definition}
    elif not isinstance(definition, dict):
        path = find_yaml("models", definition)
        try:
            with decimal_yaml():
                fields = yaml.safe_load(read_yaml_text(path))
                folder = path.parent
        except yaml.YAMLError as error:
            raise ValueError(f"{path} is not valid YAML: {error}") from None
    if not isinstance(fields, dict) or fields.keys() - {"init_args"} != {"class_path"}:
        raise ValueError(
            f"the definition {definition} must have a class_path, and may have init_args"
        )
    return fields, folder


def build_designer(
    definition: str | Path | dict[str, Any], problem: Problem, seed: int = 0
) -> nn.Module:
    """Return a new designer that keeps to the problem's bounds.

    Args:
        definition: ``class_path`` and ``init_args``: as a dict, a YAML file, or the name of a
            shipped one; or just a class, as ``module.Class`` or ``FILE.py:Class``.
            The class is imported, also from the file's folder or the working one.
            ``predictor`` or ``predictor:STEPS`` is the shipped one, with its trained weights.
        problem: Given to the class if it has an argument of that name, as is any ``afdm`` it needs.
        seed: Of the unrolled predictor's first weights, unless the definition gives one.
    """
    fields, folder = read_definition(definition)
    kind = import_named(class_path := str(fields["class_path"]), folder)
    if kind is not load_predictor and not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise ValueError(f"class_path {class_path} is not an nn.Module class")
    arguments = dict(fields.get("init_args") or {})
    parameters = inspect.signature(kind).parameters
    if "problem" in parameters:
        arguments["problem"] = problem
    if "afdm" in parameters and parameters["afdm"].default is inspect.Parameter.empty:
        arguments.setdefault("afdm", problem.afdm)
    if kind in (UnrolledPredictor, AnyDepthPredictor):
        arguments.setdefault("seed", seed)
    try:
        inspect.signature(kind).bind(**arguments)
    except TypeError as error:
        raise ValueError(
            f"{class_path} cannot be built ({error}): give init_args in a YAML file"
        ) from None
    return bounded(kind(**arguments), problem)
