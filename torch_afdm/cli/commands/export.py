"""``torch-afdm export``."""

import logging
from pathlib import Path

from jsonargparse import Namespace

from torch_afdm.atomic import claimed
from torch_afdm.predictors.export import export_onnx
from ..builders.designers import build_designers
from ..builders.problem import build_problem

_OTHER_FORMATS = (".json", ".csv", ".safetensors", ".npz", ".mat")


def run(args: Namespace) -> None:
    if (output := Path(args.output)).suffix in _OTHER_FORMATS and output.exists():
        raise ValueError(f"--output {output} would replace a file that is no ONNX model")
    [predictor] = build_designers(args, build_problem(args)).values()
    assert predictor is not None
    with claimed(output):
        logging.getLogger(__name__).info("tracing the predictor, which can take a minute")
        export_onnx(predictor, args.output)
    result = f"theta [batch, {args.n}]" if args.max_offset is None else "offsets of that shape"
    print(f"Wrote {args.output}: iq [batch, {args.n}, 2] to {result}")
