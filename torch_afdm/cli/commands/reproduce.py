"""``torch-afdm reproduce``."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch_afdm.arguments.check as check
from torch_afdm.drawing.figures import figure_of, write_marked
from torch_afdm.evaluation import paper
from torch_afdm.evaluation.results import files
from torch_afdm.evaluation.results.base import identity_of
from torch_afdm.evaluation.results.outputs import check_paper
from torch_afdm.evaluation.results.reproduction import FIGURES, Reproduction
from torch_afdm.storage.atomic import write_together
from torch_afdm.storage.names import claimed_name, under_fitting_name
from ..flags.options import Options


def run(options: Options) -> None:
    ending = "." + check.choice("format", options.format, [figure[1:] for figure in files.FIGURES])
    run = paper.Run(
        seed=check.integer("seed", options.seed, 0), device=check.device(options.device)
    )
    if options.max_offset is not None:
        check.number("max_offset", options.max_offset, 0, 1)
    effort = paper.QUICK if options.quick else paper.FULL
    with claimed_name(Path(options.output, files.PAPER)) as is_known:
        if is_known:
            _checked_files(Path(options.output), ending)
        result = paper.reproduce(effort, run, options.max_offset)
        write = partial(_write, result, ending)
        folder = under_fitting_name(options.output, identity_of(result), write)
    logging.getLogger(__name__).info("wrote the figures and their numbers to %s", folder)
    print(files.to_json(result.as_dict()) if options.json else result)


def _checked_files(folder: Path, ending: str) -> tuple[Path, list[Path], list[Path]]:
    """Return the JSON file, the tables and the figures, if they may be replaced."""
    sheets, figures = ([folder / f"{name}{end}" for name in FIGURES] for end in (".csv", ending))
    check_paper(folder / files.PAPER, sheets, figures)
    return folder / files.PAPER, sheets, figures


def _write(result: Reproduction, ending: str, folder: Path) -> Path:
    document, sheets, figures = _checked_files(folder, ending)
    content = result.as_dict() | result.curves()
    writers: dict[Path, Callable] = {document: partial(files.write_json, content=content)}
    for name, sheet, figure in zip(FIGURES, sheets, figures, strict=True):
        writers[sheet] = partial(files.write_csv, rows=result[name])
        writers[figure] = partial(_draw, result, FIGURES[name])
    write_together(writers)
    return folder


def _draw(result: Reproduction, names: tuple[str, ...], path: Path) -> None:
    write_marked(figure_of([result.panels()[name] for name in names]), path)
