"""``torch-afdm design``."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import torch
from jsonargparse import Namespace
from torch import Tensor
from tqdm import tqdm

from torch_afdm.atomic import claimed
from torch_afdm.checks import check_choice, check_integer, check_positive
from torch_afdm.cli import options
from torch_afdm.cli.designers import DESIGNER_HELP, add_designers, build_designers
from torch_afdm.cli.flags import Parser
from torch_afdm.cli.limits import add_limits, read_limits, tuned
from torch_afdm.cli.tables import table
from torch_afdm.design.backend import backend_of
from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import MAX_OVERSAMPLING, Problem
from torch_afdm.evaluation.designers import gives_samples
from torch_afdm.evaluation.peaks import PeakHistogram
from torch_afdm.io.designs import ARRAYS, Design, write_arrays
from torch_afdm.io.recordings import SIGMF, recording_files, write_sigmf
from torch_afdm.io.symbols import SymbolFile
from torch_afdm.link.limits import backoff_of
from torch_afdm.predictors.checkpoint import read_coverage
from torch_afdm.waveform.afdm import framed
from torch_afdm.waveform.constellation import Constellation, safe_angle_of, warn_of_symbols
from torch_afdm.waveform.metrics import papr_db, stream_papr_db

_PRECISIONS = {"single": torch.complex64, "double": torch.complex128}


@torch.no_grad()
def run(arguments: list[str]) -> None:
    """Design a file's blocks, and say what was gained."""
    args = _read(arguments)
    if args.output is None:
        raise ValueError("the output is missing: give -o OUT.npz")
    output = Path(args.output)
    if output.suffix.lower() not in (*ARRAYS, *SIGMF):
        raise ValueError(f"the output {output} must end in {', '.join((*ARRAYS, *SIGMF))}")
    recorded = output.suffix.lower() in SIGMF
    files = recording_files(output) if recorded else [output]
    if Path(args.input).resolve() in [path.resolve() for path in files]:
        raise ValueError(f"the output {output} would replace the input")
    with claimed(*files):
        job = _Job(args, recorded)
        job.write(output)
    print(f"{job.report()}\nWrote {output}")


def _read(arguments: list[str]) -> Namespace:
    """Parse. A checkpoint for a single n or bound makes that the default."""
    parser = _parser()
    args = parser.read(arguments)
    if not args.checkpoint or "predictor" not in (args.method or "predictor"):
        return args
    coverage = read_coverage(args.checkpoint)
    spans = {name: coverage.span(name) for name in ("n", "theta_safe")}
    single = {name: low for name, (low, high) in spans.items() if low == high}
    parser.set_defaults(single)
    own = parser.read(arguments)
    if taken := [f"{name} = {own[name]:g}" for name in single if own[name] != args[name]]:
        logging.getLogger(__name__).info("took %s from the checkpoint", " and ".join(taken))
    return own


def _parser() -> Parser:
    parser = Parser.for_command(
        "design",
        "Design the blocks in the file INPUT. The output holds theta (radians), delta_c2 and "
        "signal, each [blocks, n]; a SigMF recording holds the signal with its guard.",
        "INPUT ",
    )
    parser.add_argument(
        "input", type=str, help="Symbols: a .npy, .npz, .mat, CSV, .cf32 or SigMF file."
    )
    flag = parser.flag
    parser.topic("Input")
    options.add_reading(parser)
    parser.topic("Output")
    flag("output", str | None, None, "Required: a .npz, .mat, .sigmf or .sigmf-meta file.", "-o")
    flag(
        "output_oversampling",
        int | None,
        None,
        "Write the signal ready to send, in any format: interpolated so often, with its guard.",
    )
    flag("prefix", int | None, None, "Guard before oversampling, zeros if aperiodic; n/4 if unset.")
    flag("spacing_hz", float, 15e3, "Subcarrier spacing in Hz; n times it is the sample rate.")
    parser.topic("Designers")
    flag(
        "method",
        str | None,
        None,
        f"The solver, or with a checkpoint or limits the predictor. {DESIGNER_HELP}",
    )
    add_designers(parser)
    options.add_problem(parser)
    add_limits(parser)
    flag(
        "sidelobe_gain_db", float, 0.0, "With either limit, the wanted fall of the sidelobes in dB."
    )
    flag("constellation", str | None, None, "To tune for; that of the file's symbols if unset.")
    options.add_device(parser)
    flag("precision", str, "single", "single, or double, which runs in torch.")
    return parser


def _named(source: SymbolFile) -> str:
    """Return the constellation that has the safe angle of a file's symbols."""
    angle = safe_angle_of(next(source.chunks()))
    for name in ("bpsk", "qpsk", "8psk", "16qam", "64qam", "256qam"):
        if angle is not None and abs(Constellation(name).safe_angle - angle) < 5e-3:
            return name
    raise ValueError(f"{source.path} shows none of the usual constellations: give --constellation")


class _Job:
    """Designs a file chunk by chunk, and keeps count of the objective and the peaks."""

    def __init__(self, args: Namespace, recorded: bool) -> None:
        self.args, self.recorded = args, recorded
        self.source = options.open_symbols(args.input, args)
        limited = args.aclr_db is not None or args.evm is not None
        learned = args.checkpoint or args.model or limited
        args.method = args.method or ("predictor" if learned else "solver")
        self.problem = problem = (
            self._tuned() if limited else options.build_problem(args, self.source)
        )
        [designer] = build_designers(args, problem, [args.method], []).values()
        if gives_samples(designer):
            raise ValueError(f"{args.method} is a whole transmitter, and has no theta to write")
        self.layer = PerturbedAFDM(designer, problem.afdm).eval()
        self.dtype = _PRECISIONS[check_choice("precision", args.precision, _PRECISIONS)]
        self.ready = args.output_oversampling is not None
        factor = args.output_oversampling if self.ready else 1
        self.factor = check_integer("output_oversampling", factor, 1, MAX_OVERSAMPLING)
        guard = problem.n // 4 if args.prefix is None else args.prefix
        self.guard = check_integer("prefix", guard, 0, problem.n)
        self.rate = self.factor if self.factor > 1 else problem.oversampling  # of the peaks
        self.objective = 0.0
        self.peaks: dict[str, PeakHistogram] = defaultdict(PeakHistogram)

    def _tuned(self) -> Problem:
        """Return the best problem within the limits. The flags record what was found."""
        args = self.args
        constellation = Constellation(args.constellation or _named(self.source))
        limits = read_limits(args, constellation)
        problem = options.build_problem(args, self.source)
        problem = tuned(args.method, args, problem, constellation, limits, args.sidelobe_gain_db)
        args.aclr_db, args.evm, args.papr_weight = *limits, problem.papr_weight
        args.distortion_weight, args.leakage_weight = (
            problem.distortion_weight,
            problem.leakage_weight,
        )
        args.theta_safe = float(problem.engine.bounds().max())
        args.backoff_db = backoff_of(problem.pa) - (args.ibo_db or 0)
        logging.getLogger(__name__).info(
            "for %s, back the amplifier off by %.2f dB", constellation.name, args.backoff_db
        )
        return problem.to(args.device)

    def write(self, output: Path) -> None:
        args, afdm = self.args, self.problem.afdm
        rate = self.factor * afdm.n * check_positive("spacing_hz", args.spacing_hz)
        told = {"side_information_bits": self.layer.side_information_bits}
        framing = {"prefix" if args.acf == "periodic" else "zero_padding": self.guard}
        framing |= {"oversampling": self.factor} if self.factor > 1 else {}
        if self.recorded:
            fields = {"n": afdm.n, "c1": afdm.c1, "c2": afdm.c2, "method": args.method}
            write_sigmf(output, self._designs(), rate, fields | told | framing)
            return
        numbers = framing | {"oversampling": self.factor, "sample_rate_hz": rate}
        settings = options.describe(self.problem, args) | told
        write_arrays(
            output, self._designs(), self.source.blocks, settings, numbers if self.ready else {}
        )

    def report(self) -> str:
        source, empty = (
            self.source,
            torch.empty(0, self.problem.n, dtype=self.dtype, device=self.args.device),
        )
        backend = backend_of(self.layer.designer, empty) or "in torch"
        lines = [
            f"Read {source}.",
            f"Designed them with {self.args.method}, {backend}.",
        ]
        if source.blocks:
            before, after = (self.peaks[name].mean() for name in ("conventional", "designed"))
            lines.append(
                f"Mean objective 1 -> {self.objective / source.blocks:.3f}; "
                f"mean PAPR {before:.2f} -> {after:.2f} dB."
            )
        if source.blocks and self.rate > 1:
            lines += ["", self._peak_table(), ""]
        return "\n".join(lines)

    def _peak_table(self) -> str:
        titles = {
            "conventional": "conventional",
            "designed": f"designed, if written with --output-oversampling {self.rate}",
            "stream": "critically sampled, as written, once a radio interpolates it",
        }
        if self.factor > 1:
            titles["designed"] = "designed, as written"
            titles["stream"] = "if sent critically sampled, once a radio interpolates it"
        rows = [
            [title, f"{self.peaks[name].mean():.2f}", f"{self.peaks[name].headline():.2f}"]
            for name, title in titles.items()
        ]
        return table([f"PAPR at {self.rate}x, dB", "mean", "CCDF 1e-2"], rows)

    def _designs(self) -> Iterator[Design]:
        problem, afdm = self.problem, self.problem.afdm
        with tqdm(
            total=self.source.blocks, unit="block", disable=None, leave=False, delay=1
        ) as bar:
            for index, chunk in enumerate(self.source.chunks(self.dtype)):
                if not index and not self.layer.side_information_bits:
                    warn_of_symbols(
                        chunk,
                        problem.theta_safe,
                        bool(problem.distortion_weight or problem.leakage_weight),
                    )
                # Oversampling would multiply a chunk's memory.
                for x in chunk.to(self.args.device).chunk(max(1, self.rate // 4)):
                    theta = self.layer.design(x)
                    signal = afdm(x, theta)
                    if len(x):
                        self._count(x, theta, signal)
                    if self.ready or self.recorded:
                        signal = framed(afdm, signal, self.guard, problem.acf, self.factor)
                    bar.update(len(x))
                    yield Design(*(t.cpu().numpy() for t in (theta, afdm.delta_c2(theta), signal)))

    def _count(self, x: Tensor, theta: Tensor, signal: Tensor) -> None:
        problem, afdm = self.problem, self.problem.afdm
        self.objective += float(problem(x, theta).sum())
        self.peaks["conventional"].add(papr_db(afdm(x), self.rate))
        self.peaks["designed"].add(papr_db(signal, self.rate))
        if self.rate > 1:
            frames = framed(afdm, signal, self.guard, problem.acf)
            self.peaks["stream"].add(stream_papr_db(frames, signal, self.rate))
