"""``torch-afdm export``."""

import logging
from pathlib import Path

from jsonargparse import Namespace

from torch_afdm.atomic import claimed
from torch_afdm.predictors.export import export_onnx
from ..builders.designers import build
from ..builders.problem import build_problem


def run(args: Namespace) -> None:
    predictor = build(args.named[0], args, build_problem(args))
    assert predictor is not None
    with claimed(Path(args.output)):
        logging.getLogger(__name__).info("tracing the predictor, which can take a minute")
        export_onnx(predictor, args.output)
    output = f"theta [batch, {args.n}]" if args.max_offset is None else "offsets of that shape"
    print(f"Wrote {args.output}: iq [batch, {args.n}, 2] to {output}")
