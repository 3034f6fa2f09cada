"""``torch-afdm design``."""

import logging
import math
from pathlib import Path

import torch
from jsonargparse import Namespace

from torch_afdm.atomic import claimed
from torch_afdm.io.designs import ARRAYS
from torch_afdm.io.recordings import SIGMF, recording_files
from torch_afdm.predictors.checkpoint import read_coverage
from torch_afdm.waveform.stream import OCCUPANCY
from ..designing import Job
from ..flags.designers import add_designers
from ..flags.names import DESIGNER_HELP, LEARNED, is_limited
from ..flags.parser import Parser
from ..flags.problem import BOUND_HELP, add_problem
from ..flags.run import add_device, add_reading
from ..flags.tuning import add_limits

_USUAL = {"n": 64, "theta_safe": math.pi / 8}


@torch.no_grad()
def run(arguments: list[str]) -> None:
    with _parser().read(arguments) as args:
        if args.output is None:
            raise ValueError("the output is missing: give -o OUT.npz")
        output = Path(args.output)
        if output.suffix.lower() not in (*ARRAYS, *SIGMF):
            raise ValueError(f"--output {output} must end in {', '.join((*ARRAYS, *SIGMF))}")
        recording = output.suffix.lower() in SIGMF
        files = recording_files(output) if recording else [output]
        if Path(args.input).resolve() in [path.resolve() for path in files]:
            raise ValueError(f"--output {output} would replace the input")
        _follow_checkpoint(args)
        args.method = _method(args)
        with claimed(*files):
            job = Job(args, recording)
            job.write(output)
        print(f"{job.report()}\nWrote {output}")


def _parser() -> Parser:
    parser = Parser(
        "design",
        "Design the blocks in the file INPUT. The output holds theta (radians), delta_c2 and "
        "signal, each [blocks, n]; with --max-offset, offsets and signal. A SigMF recording holds "
        "the signal with its guard. With a "
        "frame, INPUT holds the data alone, or whole blocks that agree with the frame.",
        "INPUT ",
    )
    parser.add_argument("input", type=str, help="A .npy, .npz, .mat, CSV, .cf32 or SigMF file.")
    flag = parser.flag
    parser.topic("Input")
    add_reading(parser)
    parser.topic("Output")
    flag("output", str, "Required: a .npz, .mat, .sigmf or .sigmf-meta file.", "-o")
    flag("output_oversampling", int, "Write the signal with its guard, interpolated so often.")
    flag("prefix", int, "Guard before oversampling, zeros if aperiodic; n/4 if unset.")
    flag("window", int, "Samples of the guard that taper the edges; if unset, up to 8 with limits.")
    flag("occupancy", OCCUPANCY, "The bandwidth over the channels' spacing, for the stream's ACLR.")
    flag("spacing_hz", 15e3, "Subcarrier spacing in Hz; n times it is the sample rate.")
    parser.topic("Designers")
    flag("method", str, f"solver if unset; predictor with limits or its flags. {DESIGNER_HELP}")
    add_designers(parser)
    add_problem(parser)
    add_limits(parser)
    flag("sidelobe_gain_db", 0.0, "With either limit, the wanted fall of the sidelobes in dB.")
    flag(
        "constellation", str, "A name or a file, for limits and safe angles; the symbols' if unset."
    )
    add_device(parser)
    flag("precision", "single", "single, or double, which runs in torch.")
    parser.restate(
        n="Subcarriers per block; 64 if unset, or that of a checkpoint for one n.",
        theta_safe=f"{BOUND_HELP} pi/8 if unset, or a checkpoint's own, or searched within limits.",
        max_offset="Add complex offsets with this RMS EVM in place of rotating. A checkpoint's own "
        "if unset; within limits, --method predictor@offsets searches it.",
        oversampling="Rate of the peaks and the amplifier; 1 if unset, or 4 with limits.",
    )
    parser.names = lambda args: [_method(args)]
    return parser


def _method(args: Namespace) -> str:
    learned = args.checkpoint or args.model or is_limited(args)
    return args.method or ("predictor" if learned else "solver")


def _follow_checkpoint(args: Namespace) -> None:
    """A checkpoint for a single n or bound makes that the default."""
    paths = [part.source or args.checkpoint for part in args.named[0].chain if part.kind in LEARNED]
    if not any(paths):
        return
    coverage = read_coverage(next(filter(None, paths)))
    for name in ("n", coverage.bound):
        low, high = coverage.span(name)
        if name not in args.given and _USUAL.get(name) != low == high:
            args[name], args.given = low, [*args.given, name]
            logging.getLogger(__name__).info("took %s = %g from the checkpoint", name, low)
