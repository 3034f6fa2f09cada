"""``torch-afdm export``."""

import hashlib
import logging
import tempfile
from pathlib import Path

from torch_afdm.predictors.export import export_onnx
from torch_afdm.storage.atomic import write_together
from torch_afdm.storage.names import check_own, claimed_name, under_fitting_name
from ..builders.designers import build_designers
from ..builders.problem import build_problem
from ..flags.options import Options

_OTHER_FORMATS = (".json", ".csv", ".safetensors", ".npz", ".mat")


def run(options: Options) -> None:
    if (output := Path(options.output)).suffix in _OTHER_FORMATS and output.exists():
        raise ValueError(f"--output {output} would replace a file that is no ONNX model")
    problem = build_problem(options)
    [predictor] = build_designers(options, problem).values()
    assert predictor is not None
    with claimed_name(output), tempfile.TemporaryDirectory() as folder:
        logging.getLogger(__name__).info("tracing the predictor, which can take a minute")
        export_onnx(predictor, scratch := Path(folder, "predictor.onnx"))
        model = scratch.read_bytes()

        def write(name: Path) -> Path:
            if name != output:  # It was not typed.
                check_own(name, name.is_file() and name.read_bytes() == model)
            write_together({name: lambda path: path.write_bytes(model)})
            return name

        written = under_fitting_name(output, hashlib.sha256(model).hexdigest(), write)
    result = (
        f"theta [batch, {options.n}]" if problem.max_offset is None else "offsets of that shape"
    )
    print(f"Wrote {written}: iq [batch, {options.n}, 2] to {result}")
