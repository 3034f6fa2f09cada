"""``torch-afdm compare``."""

import contextlib
import logging
import warnings
from typing import Any

import torch
from jsonargparse import Namespace

from torch_afdm.atomic import claimed, write_together
from torch_afdm.cli import links, options
from torch_afdm.cli.designers import DESIGNER_HELP, add_designers, build_designers, build_predictor
from torch_afdm.cli.flags import Parser
from torch_afdm.cli.tables import rate, table
from torch_afdm.design.problem import Problem
from torch_afdm.design.solver import NMLSSPG
from torch_afdm.evaluation import Scene, compare, measure_ber, measure_cfar, tradeoff
from torch_afdm.evaluation.comparison import check_work, random_blocks
from torch_afdm.evaluation.designers import Designers
from torch_afdm.evaluation.figures import comparison_figure
from torch_afdm.evaluation.loading import curves_of
from torch_afdm.evaluation.plots import save_figure
from torch_afdm.evaluation.report import Row, document, result_files, to_json, write_csv, write_json
from torch_afdm.evaluation.results import Point, Scores
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import check_frame

_DEFAULT = [
    "conventional",
    "solver",
    "predictor",
    "solver:3+predictor",
    "predictor+solver:5",
    "gps",
    "per-slot",
]
_COLUMNS = {
    "objective": ("objective", ".3f"),
    "papr_db": ("PAPR dB", ".2f"),
    "papr_4x_db": ("PAPR 4x dB", ".2f"),
    "papr_stream_db": ("as a stream", ".2f"),
    "sidelobes_db": ("sidelobes dB", ".2f"),
    "zone_db": ("in the zone", ".2f"),
    "microseconds": ("us/block", ".2f"),
    "side_information_bits": ("side bits", "d"),
    "agreement": ("agreement", ".2f"),
    "evm_db": ("EVM dB", ".2f"),
    "aclr_db": ("ACLR dB", ".2f"),
}


def run(arguments: list[str]) -> None:
    """Print the table, and write it with its figure."""
    args = _parser().read(arguments)
    with claimed(*result_files(args.output)):
        _compare(args)


def _compare(args: Namespace) -> None:
    source = options.open_symbols(args.symbols, args) if args.symbols else None
    if source:
        logging.getLogger(__name__).info("read %s", source)
        args.blocks = source.blocks
    problem, constellation = options.build_problem(args, source), Constellation(args.constellation)
    check_work(args.blocks, problem.n, problem.oversampling)
    designers = build_designers(args, problem, args.designers, _DEFAULT)
    solver = next(
        (name for name in designers if name.startswith("solver") and "+" not in name), None
    )
    symbols = source.read() if source else None
    scores = compare(
        problem,
        designers,
        constellation=constellation,
        blocks=args.blocks,
        seed=args.seed,
        reference=solver,
        symbols=symbols,
        frame=(frame := links.build_frame(args)),
        device=args.device,
    )
    first = next(
        random_blocks(constellation, check_frame(frame, problem.n), args.blocks, args.seed)
    )
    costs = _costs(args, problem, designers, first if symbols is None else symbols)
    rates = _rates(args, problem, designers, constellation)
    rows = [{"designer": name, **score.as_dict()} for name, score in scores.items()]
    for measure, points in rates.items():
        for row, point in zip(rows, points, strict=True):
            row |= {measure: point.rate, f"{measure}_low": point.low, f"{measure}_high": point.high}
    settings = options.describe(problem, args) | {"threads": torch.get_num_threads()}
    curves = {name: curves_of(score) for name, score in scores.items()}
    content = document("compare", settings=settings, designers=rows, tradeoff=costs)
    numbers, sheet, figure = result_files(args.output)
    write_together(
        {
            numbers: lambda path: write_json(path, content | {"curves": curves}),
            sheet: lambda path: write_csv(path, rows),
            figure: lambda path: save_figure(comparison_figure(scores, costs, problem), path),
        }
    )
    if args.json:
        print(to_json(content))
        return
    print(
        f"{args.blocks:,} {'' if source else f'{constellation.name} '}blocks of {problem.n}. "
        "PAPR is at CCDF 1e-2. At 4x it is that of each block alone, then of critically sampled "
        "blocks as a stream.",
        end=" ",
    )
    print("Agreement is the correlation with the solver's theta.\n" if solver else "\n")
    print(f"{_table(rows, rates)}\n\n{_backends(scores)}Wrote {figure}, and its .csv and .json")


def _parser() -> Parser:
    parser = Parser.for_command("compare", "Compare designers on the same blocks.")
    flag = parser.flag
    parser.topic("Designers")
    flag("designers", [str], None, f"All if unset. Any of {DESIGNER_HELP}")
    add_designers(parser)
    parser.topic("Blocks")
    flag("blocks", int, 10_000, "How many random blocks.")
    flag("symbols", str | None, None, "A file of your own blocks, all used in their place.")
    options.add_reading(parser)
    options.add_problem(parser)
    options.add_constellation(parser)
    links.add_receivers(parser)
    parser.topic("Output")
    flag("ber", float | None, None, "Add the BER at this SNR in dB, over the paper's channel.")
    flag("pd", float | None, None, "Add the detection probability at this SNR, for its targets.")
    flag(
        "output",
        str,
        "results/compare",
        "Common name of the .png, .csv and .json files; end it in .pdf or .svg for such a figure.",
        "-o",
    )
    flag(
        "no_curves", bool, False, "Do not run solver and predictor at other depths for the figure."
    )
    flag("json", bool, False, "Print JSON in place of the table.")
    options.add_device(parser)
    flag("seed", int, 0, "Of all that is random.")
    return parser


def _costs(args: Namespace, problem: Problem, designers: Designers, x: torch.Tensor) -> list[Row]:
    """Return the solver and the predictor at several depths, if they are among the designers."""

    def solver(iterations: int) -> NMLSSPG:
        return NMLSSPG(problem, iterations, not args.last_iterate, args.backend)

    def predictor(steps: int) -> torch.nn.Module:
        return build_predictor(args, problem, args.backend, steps).to(args.device)

    families: dict[str, Any] = {}
    if "predictor" in designers and not args.no_curves:
        with contextlib.suppress(ValueError):  # Its checkpoint has one depth.
            predictor(tradeoff.STEPS[0])
            families["predictor"] = predictor, tradeoff.STEPS
    if "solver" in designers and "predictor" in designers and not args.no_curves:
        families["solver"] = solver, tradeoff.ITERATIONS
    return tradeoff.trace(problem, families, x.to(args.device))


def _backends(scores: Scores) -> str:
    """Return a line for each way in which designers ran."""
    ways = dict.fromkeys(score.backend for score in scores.values() if score.backend)
    return "".join(
        f"Ran {way}: {', '.join(name for name in scores if scores[name].backend == way)}\n"
        for way in ways
    )


def _rates(
    args: Namespace, problem: Problem, designers: Designers, constellation: Constellation
) -> dict[str, list[Point]]:
    rates: dict[str, list[Point]] = {}
    afdm = problem.afdm
    common = {"constellation": constellation, "max_blocks": args.blocks, "seed": args.seed}
    common |= {"distributed": False, "device": args.device, "frame": links.build_frame(args)}
    common |= {"pa": problem.pa, "oversampling": problem.oversampling}
    if args.ber is None and (args.receivers or args.estimate):
        raise ValueError("--receivers and --estimate need an SNR, as --ber")
    if args.symbols and (args.ber, args.pd) != (None, None):
        warnings.warn(
            f"BER and Pd are of random {constellation.name}, not of your symbols", stacklevel=1
        )
    if args.ber is not None:
        link = links.build_receiving(args)
        for point in measure_ber(afdm, designers, [args.ber], **link, **common).points:  # type: ignore[arg-type]
            rates.setdefault(f"ber_{point.receiver}" if point.receiver else "ber", []).append(point)
    if args.pd is not None:
        sweep = measure_cfar(afdm, designers, [args.pd], scene=Scene(acf=problem.acf), **common)
        rates["pd"] = [point for point in sweep.points if point.measure == "pd"]
    return rates


def _table(rows: list[Row], rates: dict[str, list[Point]]) -> str:
    shown = [key for key in _COLUMNS if any(row[key] is not None for row in rows)]
    header = [
        "designer",
        *(_COLUMNS[key][0] for key in shown),
        *("Pd" if m == "pd" else f"BER {m[4:]}".strip() for m in rates),
    ]
    lines = [
        [
            row["designer"],
            *("" if row[key] is None else format(row[key], _COLUMNS[key][1]) for key in shown),
            *(rate(points[index]) for points in rates.values()),
        ]
        for index, row in enumerate(rows)
    ]
    return table(header, lines)
