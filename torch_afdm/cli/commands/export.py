"""``torch-afdm export``."""

import logging
from pathlib import Path

from torch_afdm.atomic import claimed
from torch_afdm.predictors.export import export_onnx
from ..flags.designers import add_predictor, build
from ..flags.parser import Parser
from ..flags.problem import add_problem, build_problem
from ..flags.run import add_device


def run(arguments: list[str]) -> None:
    parser = Parser(
        "export",
        "Write a predictor for one problem as ONNX. Its input iq is float32 [batch, n, 2], and its "
        "output theta is [batch, n], in radians; with --max-offset it is offsets, shaped as iq. "
        "Needs the onnx extra.",
    )
    parser.topic("Output")
    parser.flag("output", "predictor.onnx", "The file to write.", "-o")
    add_problem(parser)
    add_predictor(parser)
    add_device(parser)
    parser.names = lambda _: ["predictor"]
    with parser.read(arguments) as args:
        predictor = build(args.named[0], args, build_problem(args))
        assert predictor is not None
        with claimed(Path(args.output)):
            logging.getLogger(__name__).info("tracing the predictor, which can take a minute")
            export_onnx(predictor, args.output)
    output = f"theta [batch, {args.n}]" if args.max_offset is None else "offsets of that shape"
    print(f"Wrote {args.output}: iq [batch, {args.n}, 2] to {output}")
