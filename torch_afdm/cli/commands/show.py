"""``torch-afdm show``."""

from pathlib import Path

from torch_afdm.evaluation import Pivot, Result, Study, Sweep, load_results
from torch_afdm.evaluation.results.crossings import Crossings
from torch_afdm.evaluation.results.files import LATEX, VIEWS
from torch_afdm.storage.atomic import replacing
from ..flags.options import Options


def run(options: Options) -> None:
    shown = _chosen(load_results(options.result), options)
    if options.output is None:
        print(shown)
        if isinstance(shown, Result):
            print(f"\nIts panels: {', '.join(shown.panels())}")
        return
    if Path(options.output).suffix not in VIEWS:
        raise ValueError(f"--output {options.output} must end in {', '.join(VIEWS)}")
    with replacing(options.output) as path:
        if path.suffix == LATEX:
            path.write_text(shown.latex(), encoding="utf-8")
        elif isinstance(shown, Crossings):
            raise ValueError(f"--target-rate gives a table, so --output must end in {LATEX}")
        else:
            panels = options.panel if options.panel and isinstance(shown, Result) else ()
            shown.figure(*panels, width_in=options.width_in).savefig(path)
    print(f"Wrote {options.output}")


def _chosen(result: Result, options: Options) -> Result | Pivot | Crossings:
    """Return the part of a result that the flags ask for."""
    measure, against, rate = options.measure, options.against, options.target_rate
    if (measure, against, rate) == (None, None, None):
        return result
    if not isinstance(result, Sweep | Study):
        flag = "--target-rate" if rate is not None else "--measure" if measure else "--against"
        raise ValueError(
            f"{flag} needs a result of ber or cfar, or a study, unlike {options.result}"
        )
    if rate is not None:
        return result.crossings(rate, measure)
    return result.pivot(measure, against)
