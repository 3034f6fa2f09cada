"""``torch-afdm reproduce``."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path

from torch_afdm.atomic import claimed, write_together
from torch_afdm.cli.flags import Parser
from torch_afdm.cli.tables import table
from torch_afdm.evaluation import paper
from torch_afdm.evaluation.plots import save_figure
from torch_afdm.evaluation.report import Row, document, to_json, write_csv, write_json


def run(arguments: list[str]) -> None:
    """Write the five figures with their numbers."""
    parser = Parser.for_command(
        "reproduce", "Draw the paper's five figures, with the baselines and the predictor on them."
    )
    parser.flag("output", str, "results/paper", "Folder for the figures and their numbers.", "-o")
    parser.flag("quick", bool, False, "Few blocks: it shows that all runs, and little else.")
    parser.flag("seed", int, 0, "Of all that is random.")
    parser.flag("json", bool, False, "Print all numbers as JSON in place of the table.")
    args = parser.read(arguments)
    folder, numbers = Path(args.output), {}
    effort = paper.QUICK if args.quick else paper.FULL
    writers: dict[Path, Callable[[Path], None]] = {}
    with claimed(folder / "paper.json"):
        for name, figure, rows in paper.figures(effort, args.seed):
            writers[folder / f"{name}.png"] = partial(save_figure, figure)
            writers[folder / f"{name}.csv"] = partial(write_csv, rows=rows)
            numbers[name] = rows
            logging.getLogger(__name__).info("drew %s.png", name)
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
