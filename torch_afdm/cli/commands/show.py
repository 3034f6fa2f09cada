"""``torch-afdm show``."""

from pathlib import Path

from torch_afdm.evaluation import load_results
from torch_afdm.evaluation.results.base import write_view
from torch_afdm.evaluation.results.files import VIEWS
from torch_afdm.storage.atomic import replacing
from ..flags.options import Options


def run(options: Options) -> None:
    result = load_results(options.result)
    if options.output is None:
        print(f"{result}\n\nIts panels: {', '.join(result.panels())}")
        return
    if Path(options.output).suffix not in VIEWS:
        raise ValueError(f"--output {options.output} must end in {', '.join(VIEWS)}")
    with replacing(options.output) as path:
        write_view(result, path, *options.panel or (), width_in=options.width_in)
    print(f"Wrote {options.output}")
