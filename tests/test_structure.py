import ast
import graphlib
import re
from pathlib import Path

import torch

import torch_afdm as ta

LAYERS = [
    "waveform",
    "link",
    "sensing",
    "kernels",
    "design",
    "predictors",
    "training",
    "evaluation",
    "io",
    "cli",
]


def test_imports_point_one_way():
    package = Path(ta.__file__).parent
    for path in package.rglob("[a-z]*.py"):
        allowed = (
            LAYERS[: LAYERS.index(path.relative_to(package).parts[0]) + 1]
            if path.parent != package
            else []
        )
        allowed = LAYERS if path.name == "public.py" else allowed
        imported = set(re.findall(r"(?:from|import) torch_afdm\.(\w+)", path.read_text()))
        assert imported & set(LAYERS) <= set(allowed), path
        assert "kernels" not in path.parts or not re.search(
            r"(from|import) torch\b", path.read_text()
        )


def modules():
    root = Path(ta.__file__).parents[1]
    for path in (root / "torch_afdm").rglob("*.py"):
        name = ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
        yield name, ast.parse(path.read_text())


def test_no_modules_import_each_other_even_by_name():
    trees, graph = dict(modules()), {}
    for name, tree in trees.items():
        named = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                members = {f"{node.module}.{alias.name}" for alias in node.names}
                named |= members & trees.keys() or {node.module}
            elif isinstance(node, ast.Constant):  # as importlib takes it
                named.add(node.value)
        graph[name] = named & trees.keys() - {"torch_afdm"}
    assert "torch_afdm.design.compiled" in graph["torch_afdm.design.engine"]
    graphlib.TopologicalSorter(graph).prepare()


def test_a_problems_underscore_names_stay_in_its_file():
    private = {*vars(ta.Problem), *vars(ta.Problem(ta.AFDM()))} - set(dir(torch.nn.Module()))
    private = {name for name in private if name.startswith("_")}
    assert {"_terms", "_bounds64"} <= private
    for name, tree in modules():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and name != "torch_afdm.design.problem":
                owner = ast.unparse(node.value)
                assert not (node.attr in private and owner != "self"), (name, node.attr)
                assert not (node.attr[:1] == "_" and owner.endswith(("problem", "engine"))), name


def test_the_designers_kernels_know_no_term():
    for name, tree in modules():
        if name.startswith("torch_afdm.kernels.") and ".terms" not in name:
            assert not re.search(
                "papr|sidelobe|distortion|kernels.terms", ast.unparse(tree).lower()
            ), name


def test_import_is_light_and_leaves_the_global_generator_alone(python):
    code = (
        "import sys, torch; state = torch.get_rng_state(); import torch_afdm as ta;"
        "ta.load_predictor(ta.Problem(ta.AFDM()));"
        "assert torch.equal(state, torch.get_rng_state());"
        "print(sorted({'lightning', 'matplotlib', 'numba', 'sionna', 'onnx'} & {*sys.modules}))"
    )
    assert python("-c", code).out == "[]\n"
