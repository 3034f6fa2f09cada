"""``torch-afdm export``."""

import logging
from pathlib import Path

from torch_afdm.predictors.export import export_onnx
from torch_afdm.storage.atomic import claimed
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
    with claimed(output):
        logging.getLogger(__name__).info("tracing the predictor, which can take a minute")
        export_onnx(predictor, options.output)
    result = (
        f"theta [batch, {options.n}]" if problem.max_offset is None else "offsets of that shape"
    )
    print(f"Wrote {options.output}: iq [batch, {options.n}, 2] to {result}")
