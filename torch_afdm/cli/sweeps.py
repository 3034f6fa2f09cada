"""What ``ber`` and ``cfar`` share."""

import os
from collections.abc import Callable
from typing import Any

import torch.distributed as dist
from jsonargparse import Namespace

from torch_afdm.cli import options
from torch_afdm.cli.designers import DESIGNER_HELP, add_designers, build_designers
from torch_afdm.cli.flags import Parser, numbers, verbatim
from torch_afdm.cli.links import build_frame
from torch_afdm.cli.tables import points_table, table
from torch_afdm.design.problem import Problem
from torch_afdm.evaluation.comparison import compare
from torch_afdm.evaluation.designers import Designers
from torch_afdm.evaluation.report import result_files, to_json
from torch_afdm.evaluation.results import Sweep
from torch_afdm.evaluation.team import Team
from torch_afdm.waveform.constellation import Constellation

_DEFAULT = ["conventional", "solver", "predictor"]


def add_sweep(parser: Parser, command: str, snr_db: str, papr_weight: float) -> None:
    """Add the flags of a sweep, its problem and its designers."""
    flag = parser.flag
    parser.topic("Sweep")
    flag("snr_db", [verbatim], [snr_db], "SNRs in dB: a list, 27:37, or start:step:stop.", "--snr")
    flag("target_errors", int, 1000, "A point ends when every designer has this many errors,")
    flag("max_blocks", int, 50_000, "in enough blocks, or after this many blocks.")
    parser.topic("Designers")
    flag("designers", [str], None, f"{', '.join(_DEFAULT)} if unset. Any of {DESIGNER_HELP}")
    add_designers(parser)
    options.add_problem(parser, papr_weight, "" if command == "cfar" else "dopplers")
    options.add_constellation(parser)
    parser.topic("Output")
    flag(
        "output",
        str,
        f"results/{command}-{{id}}",
        "Common name of the .json, .csv and .png files; end it in .pdf or .svg for such a figure. "
        "{id} is a digest of the settings.",
        "-o",
    )
    flag("json", bool, False, "Print JSON in place of the table.")
    options.add_device(parser)
    flag("seed", int, 0, "Of all that is random.")


def run_sweep(
    args: Namespace, problem: Problem, harness: Callable[..., Sweep], **more: Any
) -> None:
    """Run a harness, together with the other processes if torchrun started several, and print."""
    designers = build_designers(args, problem, args.designers, _DEFAULT)
    shared = int(os.environ.get("WORLD_SIZE", "1")) > 1
    if shared:
        _join_group()
    try:
        sweep = harness(
            problem.afdm,
            designers,
            None if more.get("ebno_db") else numbers("snr_db", args.snr_db),
            constellation=Constellation(args.constellation),
            target_errors=args.target_errors,
            max_blocks=args.max_blocks,
            seed=args.seed,
            output=args.output,
            distributed=shared,
            frame=build_frame(args),
            device=args.device,
            **more,
        )
        if Team(shared).leads:
            _report(args, sweep, _amplifier(args, problem, designers))
    finally:
        if shared:
            dist.destroy_process_group()


def _join_group() -> None:
    """Some releases of Gloo greet on standard output, which must hold our results alone."""
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        dist.init_process_group("gloo")
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def _amplifier(args: Namespace, problem: Problem, designers: Designers) -> dict[str, Any]:
    """Return each designer's EVM and ACLR, if the amplifier runs oversampled."""
    if problem.pa is None or problem.oversampling == 1:
        return {}
    constellation, blocks = Constellation(args.constellation), min(args.max_blocks, 2000)
    scores = compare(
        problem,
        designers,
        constellation=constellation,
        blocks=blocks,
        seed=args.seed,
        device=args.device,
        frame=build_frame(args),
    )
    return {name: {"evm_db": s.evm_db, "aclr_db": s.aclr_db} for name, s in scores.items()}


def _report(args: Namespace, sweep: Sweep, amplifier: dict[str, Any]) -> None:
    if args.json:
        print(to_json(sweep.as_dict() | ({"amplifier": amplifier} if amplifier else {})))
        return
    print(points_table(sweep.points), end="\n\n")
    if amplifier:
        rows = [
            [name, *("" if value is None else f"{value:.2f}" for value in figures.values())]
            for name, figures in amplifier.items()
        ]
        print(table(["designer", "EVM dB", "ACLR dB"], rows), end="\n\n")
    print(f"Wrote {sweep.path}, and its .csv and {result_files(args.output)[2].suffix}")
