"""``torch-afdm export``."""

import logging
from pathlib import Path

from torch_afdm.atomic import claimed
from torch_afdm.cli import options
from torch_afdm.cli.designers import add_predictor, build_predictor
from torch_afdm.cli.flags import Parser
from torch_afdm.predictors.export import export_onnx


def run(arguments: list[str]) -> None:
    """Write a predictor as ONNX."""
    parser = Parser.for_command(
        "export",
        "Write a predictor for one problem as ONNX. Its input iq is float32 [batch, n, 2], and its "
        "output theta is [batch, n], in radians. Needs the onnx extra.",
    )
    parser.topic("Output")
    parser.flag("output", str, "predictor.onnx", "The file to write.", "-o")
    options.add_problem(parser)
    options.add_constellation(parser)
    add_predictor(parser)
    options.add_device(parser)
    args = parser.read(arguments)
    problem = options.build_problem(args)
    predictor = build_predictor(args, problem, "torch")
    with claimed(Path(args.output)):
        logging.getLogger(__name__).info("tracing the predictor, which can take a minute")
        export_onnx(predictor, args.output)
    print(f"Wrote {args.output}: iq [batch, {problem.n}, 2] to theta [batch, {problem.n}]")
