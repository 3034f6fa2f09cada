"""The work of ``torch-afdm design``: from a file of symbols to a file of blocks."""

import itertools
import logging
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from jsonargparse import Namespace
from numpy.typing import NDArray
from torch import Tensor
from tqdm import tqdm

import torch_afdm.check as check
from torch_afdm.design.backend import backend_of
from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import MAX_OVERSAMPLING, Problem, with_rotations
from torch_afdm.evaluation.measures.emission import Emission
from torch_afdm.evaluation.measures.peaks import PeakHistogram
from torch_afdm.evaluation.results.tables import share_of_data, table
from torch_afdm.evaluation.running.transmitters import is_transmitter
from torch_afdm.evaluation.running.work import check_work
from torch_afdm.exact import settings_of
from torch_afdm.io.designs import Design, write_arrays
from torch_afdm.io.recordings import write_sigmf
from torch_afdm.io.symbols import SymbolFile
from torch_afdm.link.limits import Blocks, Limits, backoff_of
from torch_afdm.waveform.afdm import AFDM, framed, modulate
from torch_afdm.waveform.constellation import Constellation, safe_angle_of, warn_of_symbols
from torch_afdm.waveform.metrics import papr_db, stream_papr_db
from torch_afdm.waveform.stream import to_stream, windowed
from torch_afdm.waveform.transmitter import Adapter
from .builders.designers import build_designers, problem_for
from .builders.problem import build_problem
from .builders.run import open_symbols, recorded
from .builders.tuning import settle_limits, tuned
from .flags.names import is_limited, takes_offsets

_PRECISIONS = {"single": torch.complex64, "double": torch.complex128}
# Ramps of so many samples leave an ACLR of 55 dB at n = 64, and more for longer blocks.
_WINDOW = 8


class _Piece(NamedTuple):
    """Some blocks, each field ``[blocks, n]``."""

    x: Tensor
    theta: Tensor
    signal: Tensor


def _named(source: SymbolFile) -> str:
    """Return the constellation that has the safe angle of a file's symbols."""
    angle = safe_angle_of(source.data())
    for name in ("bpsk", "qpsk", "8psk", "16qam", "64qam", "256qam"):
        if angle is not None and abs(Constellation(name).safe_angle - angle) < 5e-3:
            return name
    raise ValueError(f"{source.path} shows none of the usual constellations: give --constellation")


def _arrays(afdm: AFDM, theta: Tensor) -> dict[str, NDArray]:
    """Return a perturbation as a file holds it. No change of c2 gives offsets."""
    if theta.is_complex():
        return {"offsets": theta.cpu().numpy()}
    return {"theta": theta.cpu().numpy(), "delta_c2": afdm.delta_c2(theta).cpu().numpy()}


class Job:
    """Designs a file chunk by chunk, and keeps count of the objective, the peaks and the limits."""

    def __init__(self, args: Namespace, recording: bool) -> None:
        self.args, self.recording = args, recording
        self.source = open_symbols(args.input, args)
        problem = self._tuned() if is_limited(args) else self._problem()
        args.max_offset = problem.max_offset
        self.problem = problem
        (self.label, designer), *others = build_designers(args, problem).items()
        if others or is_transmitter(designer):
            raise ValueError(f"--method {args.method} is no single designer with a theta to write")
        self.designer, self.layer = designer, PerturbedAFDM(designer, problem.afdm).eval()
        self.dtype = _PRECISIONS[check.choice("precision", args.precision, _PRECISIONS)]
        self.ready = args.output_oversampling is not None
        factor = args.output_oversampling if self.ready else 1
        self.factor = check.integer("output_oversampling", factor, 1, MAX_OVERSAMPLING)
        guard = problem.n // 4 if args.prefix is None else args.prefix
        self.guard = check.integer("prefix", guard, 0, problem.n)
        limits = Limits(args.aclr_db, args.evm) if is_limited(args) else None
        self.window, self.emission = self._window(), Emission(problem, limits, args.occupancy)
        if problem.dopplers:
            check_work(max(self.source.blocks, 1), problem)
        self.rate = self.factor if self.factor > 1 else problem.oversampling  # of the peaks
        self.objective = 0.0
        self.peaks: dict[str, PeakHistogram] = defaultdict(PeakHistogram)

    def _window(self) -> int:
        args = self.args
        if args.window is None:
            wanted = is_limited(args) and self.factor > 1 and args.acf == "periodic"
            args.window = min(_WINDOW, self.guard // 2) if wanted else 0
        elif args.window and args.acf != "periodic":
            raise ValueError("--window needs a prefix to taper, and --acf aperiodic sends none")
        window = check.integer("window", args.window, 0, self.guard)
        return window if self.ready or self.recording else 0

    def _problem(self) -> Problem:
        """Return that of the flags, with the kind of perturbation that the method gives."""
        args, problem = self.args, build_problem(self.args, self.source)
        named = args.named[0]._replace(modulator=None)
        if takes_offsets(named, args):
            return problem_for(named, problem)
        return with_rotations(problem)

    def _tuned(self) -> Problem:
        """Return the best problem within the limits. The flags record what was found."""
        args = self.args
        args.constellation = args.constellation or _named(self.source)
        settle_limits(args)
        problem = tuned(args.named[0], args, self._problem(), args.sidelobe_gain_db)
        args.update(Namespace(settings_of(problem, "papr_weight distortion_weight leakage_weight")))
        if not problem.engine.offsets:
            args.theta_safe = float(problem.engine.bounds().max())
        args.backoff_db = backoff_of(problem.pa) - (args.ibo_db or 0)  # type: ignore[arg-type]
        text = "for %s, back the amplifier off by %.2f dB"
        logging.getLogger(__name__).info(text, args.constellation, args.backoff_db)
        return problem.to(args.device)

    def write(self, output: Path) -> None:
        args, afdm = self.args, self.problem.afdm
        rate = self.factor * afdm.n * check.positive("spacing_hz", args.spacing_hz)
        side = {"side_information_bits": self.layer.side_information_bits}
        framing = {"prefix" if args.acf == "periodic" else "zero_padding": self.guard}
        framing |= {"oversampling": self.factor} if self.factor > 1 else {}
        framing |= {"window": self.window} if self.window else {}
        if self.recording:
            fields = {"n": afdm.n, "c1": afdm.c1, "c2": afdm.c2, "method": args.method}
            fields |= {} if args.max_offset is None else {"max_offset": args.max_offset}
            write_sigmf(output, self._designs(), rate, fields | side | framing)
            return
        sampling = {"oversampling": self.factor, "sample_rate_hz": rate}
        numbers = framing | sampling if self.ready else {}
        settings = recorded(args) | side
        write_arrays(output, self._designs(), self.source.blocks, settings, numbers)

    def report(self) -> str:
        source = self.source
        empty = torch.empty(0, self.problem.n, dtype=self.dtype, device=self.args.device)
        backend = backend_of(self.designer, empty) or "in torch"
        lines = [
            f"Read {source}.",
            share_of_data(source.frame) * (source.frame.count < source.frame.n),
            f"Designed them with {self.label}, {backend}.",
        ]
        if source.blocks:
            before, after = (self.peaks[name].mean() for name in ("conventional", "designed"))
            objective = f"Mean objective 1 -> {self.objective / source.blocks:.3f}"
            lines.append(f"{objective}; mean PAPR {before:.2f} -> {after:.2f} dB.")
        if source.blocks and self.rate > 1:
            lines.append(f"\n{self._peak_table()}\n")
        if self.window:
            left = self.guard - self.window
            lines.append(
                f"A window of {self.window} samples leaves {left} of the prefix to the channel."
            )
        lines += self.emission.report()
        if self.emission.limits and self.factor == 1:
            lines.append(
                "Each block counts alone: --output-oversampling makes a stream for the air."
            )
        return "\n".join(filter(None, lines))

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
        source, afdm, acf = self.source, self.problem.afdm, self.problem.acf
        if not self.layer.side_information_bits:
            amplified = bool(self.problem.distortion_weight or self.problem.leakage_weight)
            engine = self.problem.engine
            warn_of_symbols(source.data(), engine.bounds(), engine.offsets, amplified)
        # The stream is a loop, so the first block's window needs the last block.
        *starts, last = source.starts
        ending = list(self._pieces(last))
        pieces = itertools.chain(*map(self._pieces, starts), ending)
        before = ending[-1].signal[-1:]
        with tqdm(total=source.blocks, unit="block", disable=None, leave=False, delay=1) as bar:
            for x, theta, signal in pieces:
                if len(x):
                    self._count(x, theta, signal)
                rows = signal
                if self.window:
                    earlier, before = torch.cat([before, signal[:-1]]), signal[-1:]
                    rows = windowed(afdm, signal, earlier, self.guard, self.window, self.factor)
                elif self.ready or self.recording:
                    rows = framed(afdm, signal, self.guard, acf, self.factor)
                bar.update(len(x))
                yield Design(_arrays(afdm, theta), rows.cpu().numpy())

    def _pieces(self, start: int) -> Iterator[_Piece]:
        """Design a chunk in pieces, since oversampling would multiply its memory."""
        frame, chunk = self.source.frame, self.source.chunk(start, self.dtype)
        for x in chunk.to(self.args.device).chunk(max(1, self.rate // 4)):
            theta = self.layer.design(x).masked_fill(~frame.data.to(x.device), 0)
            yield _Piece(x, theta, modulate(self.problem.afdm, x, theta))

    def _count(self, x: Tensor, theta: Tensor, signal: Tensor) -> None:
        problem, afdm, emission = self.problem, self.problem.afdm, self.emission
        self.objective += float(problem(x, theta).sum())
        self.peaks["conventional"].add(papr_db(afdm(x), self.rate))
        self.peaks["designed"].add(papr_db(signal, self.rate))
        if self.rate > 1:
            frames = framed(afdm, signal, self.guard, problem.acf)
            self.peaks["stream"].add(stream_papr_db(frames, signal, self.rate))
        expected = Adapter.of(self.layer).expected(x, theta)
        emission.add_blocks(Blocks(signal, expected, afdm, self.source.frame))
        if self.factor > 1 and (emission.limits or self.window):
            # The amplifier's model has its own rate, to which a radio would interpolate.
            if self.window:
                stream = to_stream(
                    afdm, signal, self.guard, oversampling=emission.rate, window=self.window
                )
            else:
                stream = framed(afdm, signal, self.guard, problem.acf, emission.rate).flatten()
            emission.add_stream(stream)
