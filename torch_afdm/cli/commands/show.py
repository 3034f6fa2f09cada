"""``torch-afdm show``."""

from pathlib import Path

from torch_afdm.evaluation import Result, Sweep, load_results
from torch_afdm.evaluation.results.base import write_view
from torch_afdm.evaluation.results.files import LATEX, VIEWS
from torch_afdm.storage.atomic import replacing
from ..flags.options import Options


def run(options: Options) -> None:
    result = load_results(options.result)
    if options.target_rate is not None:
        _show_crossings(result, options)
    elif options.output is None:
        print(f"{result}\n\nIts panels: {', '.join(result.panels())}")
    elif Path(options.output).suffix in VIEWS:
        with replacing(options.output) as path:
            write_view(result, path, *options.panel or (), width_in=options.width_in)
    else:
        raise ValueError(f"--output {options.output} must end in {', '.join(VIEWS)}")
    if options.output is not None:
        print(f"Wrote {options.output}")


def _show_crossings(result: Result, options: Options) -> None:
    if not isinstance(result, Sweep):
        raise ValueError(f"--target-rate needs a result of ber or cfar, unlike {options.result}")
    crossings = result.crossings(options.target_rate)
    if options.output is None:
        print(crossings)
    elif Path(options.output).suffix == LATEX:
        with replacing(options.output) as path:
            path.write_text(crossings.latex(), encoding="utf-8")
    else:
        raise ValueError(f"--target-rate gives a table, so --output must end in {LATEX}")
