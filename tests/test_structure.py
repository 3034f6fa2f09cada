"""The shape of the source: its layers, its types and its private names."""

import ast
import graphlib
import importlib.util
import re
from collections import Counter
from pathlib import Path

import pytest

import torch_afdm as ta

PACKAGE = Path(ta.__file__).parent
LAYERS = ["arguments", "migrations", "storage", "numerics", "parts", "drawing", "waveform"]
LAYERS += ["kernels", "regions", "amplifiers", "channels", "sending", "design", "predictors"]
LAYERS += ["link", "sensing", "training", "evaluation", "io", "cli"]
# What we use of the private names of torch, Lightning, argparse, os and named tuples.
FOREIGN = {
    *("_C", "_are_functorch_transforms_active", "_assert_tensor_metadata", "_conj", "_fft_c2c"),
    *("_to_copy", "_apply", "_forward_hooks", "_forward_pre_hooks", "_modules", "_parameters"),
    *("_load_from_state_dict", "_save_to_state_dict", "_should_accumulate", "_action_groups"),
    *("_asdict", "_fields", "_replace", "_exit", "_has_storage", "_actions"),
    *("_backward_hooks", "_backward_pre_hooks", "_typehint", "_check_type"),
}


def modules():
    for path in PACKAGE.rglob("*.py"):
        name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        yield name.removesuffix(".__init__"), name.rpartition(".")[0], ast.parse(path.read_text())


def imports(package, tree):
    """Yield all that a module may import: by a statement, or by its name as importlib takes it."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{source}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Constant) and re.fullmatch(r"torch_afdm[\w.]+", str(node.value)):
            yield node.value


def graph():
    known = {name for name, *_ in modules()}
    return {
        name: {i if i in known else i.rpartition(".")[0] for i in imports(package, tree)}
        for name, package, tree in modules()
    }


def layer(name):
    parts = name.split(".")
    return LAYERS.index(parts[1]) if parts[0] == "torch_afdm" and {*parts[1:2]} & {*LAYERS} else -1


def test_imports_point_one_way():
    edges = graph()
    assert "torch_afdm.design.compiled" in edges["torch_afdm.design.engine"]
    assert "torch_afdm.link.spread" in edges["torch_afdm.link.receivers.mmse"]
    for name, sources in edges.items():
        if name not in ("torch_afdm", "torch_afdm.public", "torch_afdm.__main__"):
            assert max(map(layer, sources), default=-1) <= layer(name), name
        assert "kernels" not in name or "torch" not in {s.split(".")[0] for s in sources}, name
    inner = {name: sources - {"torch_afdm", name} for name, sources in edges.items()}
    graphlib.TopologicalSorter(inner).prepare()


@pytest.mark.parametrize(("words", "most"), [("getattr|hasattr", 30), ("Any", 100)])
def test_little_is_untyped_outside_the_kernels(words, most):
    paths = [path for path in PACKAGE.rglob("*.py") if "kernels" not in path.parts]
    lines = [line for path in paths for line in path.read_text().splitlines()]
    assert 0 < sum(bool(re.search(rf"\b({words})\b", line)) for line in lines) <= most
    assert not [line for line in lines if re.match(r"\w+(: TypeAlias)? = (dict\[str, )?Any", line)]


def borrowed(tree):
    """Return the private names that a file uses or imports, but does not define."""
    used, own = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.level or "torch_afdm" in node.module):
            used |= {alias.name for alias in node.names}
        elif isinstance(node, ast.Attribute):
            defines = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
            (own if defines else used).add(node.attr)
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            own.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(node.id)
    return {name for name in used - own - FOREIGN if re.fullmatch(r"_[^_]\w*", name)}


def test_no_private_name_is_used_from_another_file():
    assert borrowed(ast.parse("from .a import _b\nafdm._c(self._d)\nself._d = 1")) == {"_b", "_c"}
    assert {name: found for name, _, tree in modules() if (found := borrowed(tree))} == {}


def test_no_private_method_is_overridden_from_another_file():
    for name, *_ in modules():
        if "kernels" in name or name.endswith(("__main__", "compiled")):
            continue
        for kind in vars(importlib.import_module(name)).values():
            if isinstance(kind, type) and kind.__module__ == name:
                ours = [b for b in kind.__mro__ if b.__module__.startswith("torch_afdm.")]
                inherited = {k for b in ours if b.__module__ != name for k in vars(b)} - FOREIGN
                own = {k for k, v in vars(kind).items() if re.match("_[^_]", k) and callable(v)}
                assert not own & inherited, kind


def test_only_the_migrations_know_of_old_releases():
    old = re.compile(r"release 0\.\d|version (==|<|>) \d|format_version\"\] ==", re.IGNORECASE)
    knowing = [path for path in PACKAGE.rglob("*.py") if old.search(path.read_text())]
    assert knowing == [PACKAGE / "migrations.py"]


def test_each_file_lies_in_the_package_of_its_job_and_each_class_has_its_own_name():
    alone = {path.stem for path in PACKAGE.glob("*.py")}
    assert alone == {"__init__", "__main__", "public", "migrations"}
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == {*LAYERS} - alone
    classes = (n for *_, tree in modules() for n in tree.body if isinstance(n, ast.ClassDef))
    counts = Counter(node.name for node in classes if not node.name.startswith("_"))
    assert [name for name, count in counts.items() if count > 1] == []


def test_only_the_regions_the_boundary_and_the_formats_ask_for_the_kind_of_perturbation():
    asks = re.compile(
        r"theta\.is_complex|\.offsets\b(?! import)|max_offset is (not )?None|\bOffsets\b(?=[.)])"
    )
    paths = (path for path in PACKAGE.rglob("*.py") if asks.search(path.read_text()))
    asking = {path.relative_to(PACKAGE).as_posix() for path in paths}
    boundary = {"arguments/check.py", "waveform/afdm.py", "design/problem.py"}
    formats = {"predictors/coverage.py", "predictors/export.py", "training/targets.py"}
    others = {name for name in asking if not name.startswith(("regions/", "cli/"))}
    assert others == boundary | formats | {"evaluation/paper.py"}  # Its argument adds a curve.


def test_the_designers_kernels_know_no_term():
    for name, _, tree in modules():
        if name.startswith("torch_afdm.kernels.") and ".terms" not in name:
            text = ast.unparse(tree).lower()
            assert not re.search(r"papr|sidelobe|distortion|\.terms\b(?![\[,])", text), name


@pytest.mark.slow
def test_import_is_light_and_leaves_the_global_generator_alone(python):
    code = (
        "import sys, torch; state = torch.get_rng_state(); import torch_afdm as ta;"
        "ta.load_predictor(ta.Problem(ta.AFDM()));"
        "assert torch.equal(state, torch.get_rng_state());"
        "print(sorted({'lightning', 'matplotlib', 'numba', 'sionna', 'onnx'} & {*sys.modules}))"
    )
    assert python("-c", code).out == "[]\n"
