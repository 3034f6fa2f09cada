"""``torch-afdm reproduce``."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path

from jsonargparse import Namespace

import torch_afdm.check as check
from torch_afdm.atomic import claimed, write_together
from torch_afdm.evaluation import paper
from torch_afdm.evaluation.results import files
from torch_afdm.evaluation.results.plots import save_figure
from torch_afdm.evaluation.results.tables import table


def run(args: Namespace) -> None:
    ending = "." + check.choice("format", args.format, [figure[1:] for figure in files.FIGURES])
    run = paper.Run(seed=check.integer("seed", args.seed, 0), device=check.device(args.device))
    if args.max_offset is not None:
        check.number("max_offset", args.max_offset, 0, 1)
    folder, numbers = Path(args.output), {}
    effort = paper.QUICK if args.quick else paper.FULL
    writers: dict[Path, Callable[[Path], None]] = {}
    with claimed(folder / "paper.json"):
        for name, figure, rows in paper.figures(effort, run, args.max_offset):
            writers[folder / f"{name}{ending}"] = partial(save_figure, figure)
            writers[folder / f"{name}.csv"] = partial(files.write_csv, rows=rows)
            numbers[name] = rows
            logging.getLogger(__name__).info("drew %s%s", name, ending)
        settings = {"quick": args.quick, "seed": args.seed, "max_offset": args.max_offset}
        content = files.document("reproduce") | {"settings": settings} | numbers
        writers[folder / "paper.json"] = partial(files.write_json, content=content)
        write_together(writers)
    logging.getLogger(__name__).info("wrote the figures and their numbers to %s", folder)
    print(files.to_json(content) if args.json else _summary(numbers))


def _summary(numbers: dict[str, list[files.Row]]) -> str:
    """Return each designer's headline from four of the figures."""
    bpsk = {"constellation": "bpsk", "ibo_db": 0, "snr_db": 15}
    columns: dict[str, tuple[str, str, str, dict]] = {
        "PAPR dB": ("papr", "papr_db", ".1f", {}),
        "PAPR 4x dB": ("papr", "papr_4x_db", ".1f", {}),
        "sidelobes dB": ("pacf", "mean_power_db", ".1f", {}),
        "BPSK BER, 15 dB": ("ber", "rate", ".1e", bpsk),
        "QPSK BER, 30 dB": ("ber", "rate", ".1e", {"constellation": "qpsk", "snr_db": 30}),
        "Pd, 0 dB": ("pd", "rate", ".2f", {"measure": "pd", "snr_db": 0}),
    }
    cells: dict[str, dict[str, str]] = {}
    for title, (figure, key, style, where) in columns.items():
        for row in (row for row in numbers[figure] if where.items() <= row.items()):
            text = f"< {row['high']:{style}}" if row.get("events") == 0 else format(row[key], style)
            cells.setdefault(str(row["designer"]), {})[title] = text
    lines = [[name, *(row.get(title, "") for title in columns)] for name, row in cells.items()]
    caption = "PAPR and BER (IBO 0 dB) at lambda = 1; sidelobes and Pd at lambda = 0."
    return f"{caption}\n\n{table(['designer', *columns], lines)}"
