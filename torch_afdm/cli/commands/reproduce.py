"""``torch-afdm reproduce``."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch_afdm.arguments.check as check
from torch_afdm.drawing.figures import figure_of
from torch_afdm.evaluation import paper
from torch_afdm.evaluation.results import files
from torch_afdm.evaluation.results.reproduction import FIGURES, Reproduction
from torch_afdm.storage.atomic import claimed, write_together
from ..flags.options import Options


def run(options: Options) -> None:
    ending = "." + check.choice("format", options.format, [figure[1:] for figure in files.FIGURES])
    run = paper.Run(
        seed=check.integer("seed", options.seed, 0), device=check.device(options.device)
    )
    if options.max_offset is not None:
        check.number("max_offset", options.max_offset, 0, 1)
    folder = Path(options.output)
    effort = paper.QUICK if options.quick else paper.FULL
    with claimed(document := folder / files.PAPER):
        for name in (document.stem, *FIGURES):
            files.check_replaceable(folder / name, "reproduce")
        result = paper.reproduce(effort, run, options.max_offset)
        content = result.as_dict() | result.curves()
        writers: dict[Path, Callable] = {document: partial(files.write_json, content=content)}
        for name, rows in result.items():
            writers[folder / f"{name}{ending}"] = partial(_draw, result, FIGURES[name])
            writers[folder / f"{name}.csv"] = partial(files.write_csv, rows=rows)
        write_together(writers)
    logging.getLogger(__name__).info("wrote the figures and their numbers to %s", folder)
    print(files.to_json(result.as_dict()) if options.json else result)


def _draw(result: Reproduction, names: tuple[str, ...], path: Path) -> None:
    figure_of([result.panels()[name] for name in names]).savefig(path)
