"""``torch-afdm reproduce``."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path

from torch_afdm.atomic import claimed, write_together
from torch_afdm.checks import check_choice, check_device
from torch_afdm.cli import options
from torch_afdm.cli.flags import Parser
from torch_afdm.cli.tables import table
from torch_afdm.evaluation import paper
from torch_afdm.evaluation.plots import save_figure
from torch_afdm.evaluation.report import FIGURES, Row, document, to_json, write_csv, write_json


def run(arguments: list[str]) -> None:
    """Write the five figures with their numbers."""
    parser = Parser.for_command(
        "reproduce", "Draw the paper's five figures, with the baselines and the predictor on them."
    )
    parser.topic("Output")
    parser.flag("format", str, "png", "Of the figures: png, pdf or svg.")
    parser.flag("output", str, "results/paper", "Folder for the figures and their numbers.", "-o")
    parser.flag("json", bool, False, "Print all numbers as JSON in place of the table.")
    options.add_device(parser)
    parser.flag("quick", bool, False, "Few blocks: it shows that all runs, and little else.")
    parser.flag("seed", int, 0, "Of all that is random.")
    args = parser.read(arguments)
    ending = "." + check_choice("format", args.format, [figure[1:] for figure in FIGURES])
    run = {"seed": args.seed, "device": check_device(args.device)}
    folder, numbers = Path(args.output), {}
    effort = paper.QUICK if args.quick else paper.FULL
    writers: dict[Path, Callable[[Path], None]] = {}
    with claimed(folder / "paper.json"):
        for name, figure, rows in paper.figures(effort, **run):
            writers[folder / f"{name}{ending}"] = partial(save_figure, figure)
            writers[folder / f"{name}.csv"] = partial(write_csv, rows=rows)
            numbers[name] = rows
            logging.getLogger(__name__).info("drew %s%s", name, ending)
        settings = {"quick": args.quick, "seed": args.seed}
        content = document("reproduce", settings=settings, **numbers)
        write_together(writers | {folder / "paper.json": partial(write_json, content=content)})
    logging.getLogger(__name__).info("wrote the figures and their numbers to %s", folder)
    print(to_json(content) if args.json else _summary(numbers))


def _summary(numbers: dict[str, list[Row]]) -> str:
    """Return each designer's headline from four of the figures."""
    columns = {
        "PAPR dB": ("papr", "papr_db", ".1f", {}),
        "PAPR 4x dB": ("papr", "papr_4x_db", ".1f", {}),
        "sidelobes dB": ("pacf", "mean_power_db", ".1f", {}),
        "BPSK BER, 15 dB": (
            "ber",
            "rate",
            ".1e",
            {"constellation": "bpsk", "ibo_db": 0, "snr_db": 15},
        ),
        "QPSK BER, 30 dB": ("ber", "rate", ".1e", {"constellation": "qpsk", "snr_db": 30}),
        "Pd, 0 dB": ("pd", "rate", ".2f", {"measure": "pd", "snr_db": 0}),
    }
    cells: dict[str, dict[str, str]] = {}
    for title, (figure, key, style, where) in columns.items():
        for row in (row for row in numbers[figure] if where.items() <= row.items()):
            text = f"< {row['high']:{style}}" if row.get("events") == 0 else format(row[key], style)
            cells.setdefault(row["designer"], {})[title] = text
    lines = [[name, *(row.get(title, "") for title in columns)] for name, row in cells.items()]
    return "PAPR and BER (IBO 0 dB) at lambda = 1; sidelobes and Pd at lambda = 0.\n\n" + table(
        ["designer", *columns], lines
    )
