import re
from pathlib import Path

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
        allowed = LAYERS[: LAYERS.index(path.parent.name) + 1] if path.parent != package else []
        allowed = LAYERS if path.name == "public.py" else allowed
        imported = set(re.findall(r"(?:from|import) torch_afdm\.(\w+)", path.read_text()))
        assert imported & set(LAYERS) <= set(allowed), path
        assert path.parent.name != "kernels" or not re.search(
            r"(from|import) torch\b", path.read_text()
        )


def test_import_is_light_and_leaves_the_global_generator_alone(python):
    code = (
        "import sys, torch; state = torch.get_rng_state(); import torch_afdm as ta;"
        "ta.load_predictor(ta.Problem(ta.AFDM()));"
        "assert torch.equal(state, torch.get_rng_state());"
        "print(sorted({'lightning', 'matplotlib', 'numba', 'sionna', 'onnx'} & {*sys.modules}))"
    )
    assert python("-c", code).out == "[]\n"
