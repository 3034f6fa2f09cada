"""The work of ``torch-afdm design``: from a file of symbols to a file of blocks."""

import itertools
import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import torch
from numpy.typing import NDArray
from torch import Tensor
from tqdm import tqdm

import torch_afdm.arguments.check as check
from torch_afdm.amplifiers.backoff import backoff_of
from torch_afdm.amplifiers.predistortion import PredistortedPA
from torch_afdm.design.backend import backend_of
from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import MAX_OVERSAMPLING, Problem, with_rotations
from torch_afdm.evaluation.measures.emission import Emission
from torch_afdm.evaluation.measures.peaks import PeakHistogram
from torch_afdm.evaluation.results.tables import share_of_data, table
from torch_afdm.evaluation.running.transmitters import is_transmitter
from torch_afdm.evaluation.running.work import check_work
from torch_afdm.io.designs import Design, write_arrays
from torch_afdm.io.recordings import modulator_fields, write_sigmf
from torch_afdm.io.symbols import SymbolFile
from torch_afdm.parts.base import settings_of
from torch_afdm.parts.roles import Modulator
from torch_afdm.regions.kinds import kind_of
from torch_afdm.sending.adapter import Adapter
from torch_afdm.sending.chain import Chain, Transmission
from torch_afdm.sending.trains import as_trains, whole_trains
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.constellation import (
    Constellation,
    points_of,
    safe_angle_of,
    warn_unless_unit_power,
)
from torch_afdm.waveform.metrics import papr_db, stream_papr_db
from torch_afdm.waveform.prefixes import framed
from torch_afdm.waveform.pulses import pulse_settings, roll_off_of
from torch_afdm.waveform.stream import to_stream, windowed
from torch_afdm.waveform.subband import with_guard_band
from .builders.designers import build_designers, problem_for
from .builders.problem import build_problem
from .builders.run import open_symbols, recorded
from .builders.tuning import limits_of, tuned, within_limits
from .flags.options import Options, fills_reserved, is_limited

_PRECISIONS = {"single": torch.complex64, "double": torch.complex128}
# Ramps of so many samples leave an ACLR of 55 dB at n = 64, and more for longer blocks.
_WINDOW = 8


def _named(source: SymbolFile) -> str:
    """Return the constellation that has the safe angle of a file's symbols."""
    angle = safe_angle_of(source.data())
    for name in ("bpsk", "qpsk", "8psk", "16qam", "64qam", "256qam"):
        if angle is not None and abs(Constellation(name).safe_angle - angle) < 5e-3:
            return name
    raise ValueError(f"{source.path} shows none of the usual constellations: give --constellation")


def _arrays(afdm: Modulator, theta: Tensor) -> dict[str, NDArray]:
    """Return a perturbation as a file holds it. Only an AFDM's rotations are a change of c2."""
    kind = kind_of(theta)
    arrays = {kind.array_name: theta.cpu().numpy()}
    if isinstance(afdm, AFDM) and (angles := kind.rotations(theta)) is not None:
        arrays["delta_c2"] = afdm.delta_c2(angles).cpu().numpy()
    return arrays


def _problem(options: Options, source: SymbolFile) -> Problem:
    """Return that of the flags, with the method's modulator, unit and kind of perturbation."""
    named = options.named[0]
    problem = problem_for(named, options, build_problem(options, source))
    if isinstance(reason := with_guard_band(problem.afdm, source.frame), str):
        raise ValueError(f"--method {options.method} has no form for this frame: {reason}")
    return problem if fills_reserved(named, options) else with_rotations(problem)


def _tuned_settings(options: Options, problem: Problem) -> dict[str, object]:
    """Return what the search within limits has found, by the flags that would give it."""
    pa = problem.pa.pa if isinstance(problem.pa, PredistortedPA) else problem.pa
    backoff_db = backoff_of(pa) - (options.ibo_db or 0)  # type: ignore[arg-type]
    text = "for %s, back the amplifier off by %.2f dB"
    logging.getLogger(__name__).info(text, options.constellation, backoff_db)
    region = problem.engine.region
    weights = settings_of(problem, "papr_weight", "distortion_weight", "leakage_weight")
    return {**weights, region.setting: region.size, "backoff_db": backoff_db}


def _window(options: Options, guard: int, factor: int) -> int:
    """Return the length of the ramps, in samples."""
    if options.window is None:
        wanted = is_limited(options) and factor > 1 and options.acf == "periodic"
        return min(_WINDOW, guard // 2) if wanted else 0
    if options.window and options.acf != "periodic":
        raise ValueError("--window needs a prefix to taper, and --acf aperiodic sends none")
    return check.integer("window", options.window, 0, guard)


def _predistorted(problem: Problem, factor: int) -> PredistortedPA | None:
    """Return the amplifier whose predistorter the written samples pass, if they pass any."""
    pa = problem.pa
    if not isinstance(pa, PredistortedPA) or factor == 1:
        return None
    if pa.memory and factor != problem.oversampling:
        raise ValueError(
            f"the predistorter's taps are samples at --oversampling {problem.oversampling}, so "
            f"--output-oversampling must be the same, but is {factor}"
        )
    return pa


class Job:
    """Designs a file chunk by chunk, and keeps count of the objective, the peaks and the limits."""

    def __init__(self, options: Options, recording: bool) -> None:
        source = open_symbols(options.input, options)
        limits = None
        found = {}
        # The problem holds the method's modulator, so the rest of its name gives a designer.
        inner = [named._replace(modulator=None) for named in options.named]
        if is_limited(options):
            constellation = options.constellation or _named(source)
            options = within_limits(options.with_defaults(constellation=constellation))
            limits = limits_of(options)
            problem = tuned(inner[0], options, _problem(options, source), options.sidelobe_gain_db)
            problem = problem.to(options.device)
            found = _tuned_settings(options, problem)
        else:
            problem = _problem(options, source)
        source.keep_together(problem.train_blocks)
        self.options, self.recording = options, recording
        self.source, self.problem = source, problem
        designers = build_designers(replace(options, named=inner), problem)
        (self.label, self.designer), *others = designers.items()
        if others or is_transmitter(self.designer):
            raise ValueError(
                f"--method {options.method} is no single designer with a theta to write"
            )
        layer = PerturbedAFDM(self.designer, problem.afdm).eval()
        self.chain = Chain(Adapter.of(layer), source.frame)
        self.dtype = _PRECISIONS[check.choice("precision", options.precision, _PRECISIONS)]
        self.ready = options.output_oversampling is not None
        factor = options.output_oversampling if self.ready else 1
        self.factor = check.integer("output_oversampling", factor, 1, MAX_OVERSAMPLING)
        self.predistorted = _predistorted(problem, self.factor)
        guard = problem.n // 4 if options.prefix is None else options.prefix
        self.guard = check.integer("prefix", guard, 0, problem.n)
        window = _window(options, self.guard, self.factor)
        self.window = window if self.ready or recording else 0
        self.settings = {
            **recorded(options, source),
            **found,
            "max_offset": problem.max_offset,
            "window": window,
            "side_information_bits": layer.side_information_bits,
        }
        self.emission = Emission(problem, limits, options.occupancy)
        if problem.dopplers:
            check_work(max(source.blocks, 1), problem)
        self.rate = self.factor if self.factor > 1 else problem.oversampling  # of the peaks
        self.objective = 0.0
        self.peaks: dict[str, PeakHistogram] = defaultdict(PeakHistogram)

    def write(self, output: Path) -> None:
        options, afdm = self.options, self.problem.afdm
        rate = self.factor * afdm.n * check.positive("spacing_hz", options.spacing_hz)
        framing: dict[str, float] = {
            "prefix" if options.acf == "periodic" else "zero_padding": self.guard
        }
        if self.factor > 1:
            framing["oversampling"] = self.factor
        if self.window:
            framing["window"] = self.window
        shaping = pulse_settings(afdm) | ({"predistorted": True} if self.predistorted else {})
        if self.recording:
            names = "method", "max_offset", "side_information_bits"
            design = {
                name: self.settings[name] for name in names if self.settings[name] is not None
            }
            write_sigmf(
                output, self._designs(), rate, modulator_fields(afdm) | design | framing | shaping
            )
            return
        sampling = {"oversampling": self.factor, "sample_rate_hz": rate}
        numbers = (framing | sampling if self.ready else {}) | shaping
        write_arrays(output, self._designs(), self.source.blocks, self.settings, numbers)

    def report(self) -> str:
        source = self.source
        empty = torch.empty(0, self.problem.n, dtype=self.dtype, device=self.options.device)
        backend = backend_of(self.designer, empty) or "in torch"
        lines = [
            f"Read {source}.",
            "" if source.frame.is_all_data else share_of_data(source.frame),
            f"Designed them with {self.label}, {backend}.",
        ]
        if source.blocks:
            before, after = (self.peaks[name].mean() for name in ("conventional", "designed"))
            objective = f"Mean objective 1 -> {self.objective / source.blocks:#.3g}"
            lines.append(f"{objective}; mean PAPR {before:.2f} -> {after:.2f} dB.")
        if source.blocks and self.rate > 1:
            lines.append(f"\n{self._peak_table()}\n")
        if self.window:
            left = self.guard - self.window
            lines.append(
                f"A window of {self.window} samples leaves {left} of the prefix to the channel."
            )
        if self.predistorted:
            lines.append("The signal is written predistorted, which raises the peaks above these.")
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
        if not self.chain.transmitter.side_information_bits:
            self._warn_of_symbols()
        # The stream is a loop, so the first block's window needs the last block.
        *starts, last = source.starts
        ending = list(self._pieces(last))
        pieces = itertools.chain(*map(self._pieces, starts), ending)
        before = ending[-1].clean[-1:]
        with tqdm(total=source.blocks, unit="block", disable=None, leave=False, delay=1) as bar:
            for sent in pieces:
                rows = signal = sent.clean
                earlier = torch.cat([before, signal[:-1]])
                if len(signal):
                    self._count(sent)
                if self.window:
                    rows = windowed(afdm, signal, earlier, self.guard, self.window, self.factor)
                elif self.ready or self.recording:
                    rows = framed(afdm, signal, self.guard, acf, self.factor)
                if self.predistorted and len(signal):
                    rows = self._predistort(self.predistorted, rows, before)
                before = signal[-1:]
                bar.update(len(signal))
                yield Design(_arrays(afdm, sent.perturbation_or_zeros), rows.cpu().numpy())

    def _predistort(self, pa: PredistortedPA, rows: Tensor, before: Tensor) -> Tensor:
        """Predistort rows of the stream. The block before them fills the predistorter's memory."""
        history = framed(self.problem.afdm, before, self.guard, self.problem.acf, self.factor)
        return pa.predistort(torch.cat([history, rows]).flatten()).view(-1, rows.shape[-1])[1:]

    def _pieces(self, start: int) -> Iterator[Transmission]:
        """Design a chunk in pieces, since oversampling would multiply its memory."""
        chunk = self.source.chunk(start, self.dtype).to(self.options.device)
        size = whole_trains(-(-len(chunk) // max(1, self.rate // 4)), self.chain.train_blocks)
        return map(self.chain.send, chunk.split(max(size, 1)))

    def _warn_of_symbols(self) -> None:
        """Warn of what the file's symbols show to be unwise."""
        data = self.source.data()
        region = self.problem.engine.region
        amplified = self.problem.distortion_weight or self.problem.leakage_weight
        if amplified or self.problem.reserved is not None:
            warn_unless_unit_power(data)
        if (points := points_of(data)) is not None:
            region.warn_if_unsafe(region.size, points, "the file's constellation")

    def _count(self, sent: Transmission) -> None:
        x, signal = sent.symbols, sent.clean
        problem, afdm, emission = self.problem, self.problem.afdm, self.emission
        length = problem.train_blocks
        values = problem(as_trains(x, length), as_trains(sent.perturbation_or_zeros, length))
        self.objective += float(values.sum()) * (length or 1)
        pulse = self.rate, roll_off_of(afdm)
        self.peaks["conventional"].add(papr_db(afdm(x), *pulse))
        self.peaks["designed"].add(papr_db(signal, *pulse))
        if self.rate > 1:
            frames = framed(afdm, signal, self.guard, problem.acf)
            self.peaks["stream"].add(stream_papr_db(frames, signal, *pulse))
        emission.add_blocks(sent)
        if self.factor > 1 and (emission.limits or self.window):
            # The amplifier's model has its own rate, to which a radio would interpolate.
            if self.window:
                stream = to_stream(
                    afdm, signal, self.guard, oversampling=emission.rate, window=self.window
                )
            else:
                stream = framed(afdm, signal, self.guard, problem.acf, emission.rate).flatten()
            emission.add_stream(stream)
