"""``torch-afdm show``."""

from pathlib import Path

from jsonargparse import Namespace

from torch_afdm.atomic import replacing
from torch_afdm.evaluation import load_results
from torch_afdm.evaluation.results.base import write_view
from torch_afdm.evaluation.results.files import VIEWS


def run(args: Namespace) -> None:
    result = load_results(args.result)
    if args.output is None:
        print(f"{result}\n\nIts panels: {', '.join(result.panels())}")
        return
    if Path(args.output).suffix not in VIEWS:
        raise ValueError(f"--output {args.output} must end in {', '.join(VIEWS)}")
    with replacing(args.output) as path:
        write_view(result, path, *args.panel or (), width_in=args.width_in)
    print(f"Wrote {args.output}")
