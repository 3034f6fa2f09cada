"""Training data: every batch is a function of the seed, the step and the process."""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from lightning import LightningDataModule
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.amplifiers.memory_polynomial import MemoryPolynomialPA
from torch_afdm.amplifiers.predistortion import PredistortedPA, predistort
from torch_afdm.amplifiers.rapp import RappPA
from torch_afdm.arguments.errors import SettingError
from torch_afdm.design.problem import Problem
from torch_afdm.numerics.seeds import stream
from torch_afdm.parts.roles import Amplifier
from torch_afdm.predictors.coverage import Coverage
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.alphabets import bits_of, twins
from torch_afdm.waveform.constellation import Constellation, exact_points
from torch_afdm.waveform.frame import Frame, check_frame, whole_blocks
from torch_afdm.waveform.pulses import checked_roll_off
from .problems import Sampler, draw_batch_shape, draw_problem, draw_reserved, make_irregular
from .targets import Targets, solver_targets

# One in this many of the user's blocks is kept back for validation.
_HOLD_OUT = 10


class Batch(NamedTuple):
    """Blocks ``[blocks, n]`` or trains of them, with their problem and any cached targets."""

    problem: Problem
    constellation: Constellation
    symbols: Tensor
    targets: Tensor | None
    generator: torch.Generator  # for whatever else the step draws
    frame: Frame | None = None

    def bits(self) -> Tensor:
        """Return those of the data, ``[blocks, bits]``."""
        data = check_frame(self.frame, self.problem.n).extract(self.symbols).detach()
        bits = self.constellation.decide(data)
        if not torch.allclose(self.constellation.map(bits).to(data), data, atol=1e-3):
            name = self.constellation.name
            raise SettingError(f"the bits loss needs symbols on {name}: set `constellations`")
        alike = twins(self.constellation.points.detach())
        if int(alike.sum()) == len(alike):
            return bits
        # The nearest point is the first of those that coincide, but each was as likely drawn.
        choices = self.constellation.map(bits).unsqueeze(-1) == self.constellation.points
        lots = 1 + torch.rand(choices.shape, generator=stream("twins")).to(choices.device)
        labels = (lots * choices).argmax(-1)
        return bits_of(labels, self.constellation.bits_per_symbol).flatten(-2)

    def on(self, constellation: Constellation | None) -> "Batch":
        """Return the batch with its bits on other points; None keeps its own."""
        if constellation is None:
            return self
        data = constellation.map(self.bits()).to(self.symbols)
        symbols = check_frame(self.frame, self.problem.n).fill(data)
        return self._replace(constellation=constellation, symbols=symbols)


class DesignData(LightningDataModule):
    """Problems from a range, with random symbols or the user's own.

    Args:
        coverage: The range of problems.
        constellations: Those to draw symbols from: names, or on the command line files too.
        c1: Time-domain chirp rate in cycles per squared sample; null means 5 / (2n).
        c2: Subcarrier-domain chirp rate in cycles per squared index.
        batch_symbols: Symbols per batch and process; the number of blocks follows from n.
        paper_share: Share of batches that take the paper's n, mu, ACF, lag weights, oversampling
            and constellation, wherever the range includes them.
        validation_batches: Fixed batches that training never sees.
        teacher_iterations: Solver iterations behind each target and the validation's yardstick.
        targets: A file in which to cache solver targets; the range must then be one problem.
        target_blocks: Random blocks in that file.
        seed: Of all the data.
        irregular_share: Share of the other random batches that get pilots, empty subcarriers or a
            zone of lags.
        pilots: Subcarriers that carry known symbols in every block, from 0.
        empty: Subcarriers that carry nothing.
        embedded_pilot: Or the largest delay and Doppler for one pilot between its guards.
        roll_off: That of the modulator's pulse.
        reserved: Subcarriers that the design fills. If unset, a range with a share of reserved
            ones draws their places for each batch.
    """

    def __init__(
        self,
        coverage: Coverage = Coverage(),  # noqa: B008 (the command line reads its defaults here)
        constellations: Sequence[str] = ("qpsk",),
        c1: float | None = None,
        c2: float = 2**0.5,
        batch_symbols: int = 8192,
        paper_share: float = 0.0,
        validation_batches: int = 16,
        teacher_iterations: int = 20,
        targets: str | None = None,
        target_blocks: int = 65536,
        seed: int = 0,
        irregular_share: float = 0.0,
        pilots: Sequence[int] = (),
        empty: Sequence[int] = (),
        embedded_pilot: tuple[int, float] | None = None,
        roll_off: float = 0.0,
        reserved: Sequence[int] = (),
    ) -> None:
        super().__init__()
        if reserved and coverage.reserved is None:
            shares = [min(len(set(reserved)) / n, 1) for n in reversed(coverage.span("n"))]
            coverage = dataclasses.replace(coverage, reserved=shares)
        self.coverage = coverage
        self.constellations = {name: self.named_constellation(name) for name in constellations}
        if not self.constellations:
            raise SettingError("`constellations` is empty")
        self.batch_symbols = check.integer("batch_symbols", batch_symbols, 1)
        self.paper_share = check.number("paper_share", paper_share, 0, 1)
        self.irregular_share = check.number("irregular_share", irregular_share, 0, 1)
        self.validation_batches = check.integer("validation_batches", validation_batches, 1)
        self.teacher_iterations = check.integer("teacher_iterations", teacher_iterations, 1)
        self.targets = targets
        self.seed = check.integer("seed", seed, 0)
        self.target_blocks = check.integer("target_blocks", target_blocks, 1)
        # A modulator first made during validation must serve training too.
        modulator = functools.partial(AFDM, c1=c1, c2=c2, roll_off=checked_roll_off(roll_off))
        self._afdm = functools.cache(torch.inference_mode(False)(lambda n: modulator(n)))
        self._framing, self._reserved = (pilots, empty, embedded_pilot), reserved
        self._measured: MemoryPolynomialPA | PredistortedPA | None = None
        self._pools: dict[str, Tensor] = {}
        self._teacher_targets: Targets | None = None
        self.run_seed = 0  # It changes the training's draws, but not the validation's.

    def named_constellation(self, name: str) -> Constellation:
        """Return an entry of ``constellations``."""
        return Constellation(name)

    def use_symbols(self, symbols: Tensor) -> None:
        """Train on these blocks, ``[blocks, n]``. The last tenth is kept for validation."""
        check.blocks("symbols", symbols)
        check.finite("symbols", symbols)
        symbols = symbols.reshape(-1, symbols.shape[-1]).to(torch.complex64)
        symbols = whole_blocks(self.own_frame(symbols.shape[-1]), symbols)
        if len(symbols) < 2:
            raise SettingError(
                "`symbols` needs two blocks or more, since some are kept for validation"
            )
        held = max(1, len(symbols) // _HOLD_OUT)
        self._pools = {"training": symbols[:-held], "validation": symbols[-held:]}
        self.coverage = dataclasses.replace(self.coverage, n=symbols.shape[-1])

    def use_amplifier(self, pa: MemoryPolynomialPA) -> None:
        """Take a measured amplifier, at the range's back-offs, in place of the Rapp model.

        If the range's ``pa`` is predistorted, it gets its predistorter.
        """
        predistorted = self.coverage.pa == "predistorted"
        self._measured = predistort(pa) if predistorted else pa
        kind = "other" if predistorted else "measured"
        self.coverage = dataclasses.replace(self.coverage, pa=kind)

    def amplifier(self, ibo_db: float) -> Amplifier:
        """Return the amplifier at a back-off in dB."""
        if self._measured is not None:
            return self._measured.at_backoff(ibo_db)
        return predistort(RappPA(ibo_db)) if self.coverage.pa == "predistorted" else RappPA(ibo_db)

    def stream(self, purpose: str, step: int, rank: int) -> torch.Generator:
        """Return the generator for a purpose at a step, in one process."""
        run = [self.run_seed] if self.run_seed and not purpose.startswith("validation") else []
        return stream(purpose, self.seed, step, rank, *run)

    def batch(self, purpose: str, step: int, rank: int = 0) -> Batch:
        """Return the batch for ``"training"`` or ``"validation"`` at a step, in one process."""
        generator = self.stream(purpose, step, rank)
        sampler = Sampler(generator, float(torch.rand((), generator=generator)) < self.paper_share)
        n = sampler.subcarriers(self.coverage.span("n"))
        shape = draw_batch_shape(self.coverage, max(1, self.batch_symbols // n), sampler)
        problem = draw_problem(self.coverage, self._afdm(n), shape, self.amplifier, sampler)
        constellation = self.constellations[sampler.choice(list(self.constellations), paper="qpsk")]
        if frame := self._frame(n, sampler):
            problem = problem.replace(theta_safe=frame.bounds(problem.theta_safe))
        if frame and frame.reserved.any():
            problem = problem.replace(reserved=frame.reserved)
        teacher_targets = self._teacher_targets if purpose == "training" else None
        pool = teacher_targets.symbols if teacher_targets else self._pools.get(purpose)
        if pool is None:
            symbols = _draw(constellation, check_frame(frame, n), shape, generator)
            chance = torch.rand((), generator=self.stream(f"{purpose} frame", step, rank))
            if not sampler.usual and chance < self.irregular_share:
                lags = self.coverage.lag_weights
                problem, symbols = make_irregular(problem, symbols, lags, sampler)
            return Batch(problem, constellation, symbols, None, generator, frame)
        # Cached targets belong to whole trains. Other blocks make up new ones.
        rows = torch.randint(
            len(pool), shape[:1] if teacher_targets else shape, generator=generator
        )
        targets = teacher_targets and teacher_targets.theta[rows]
        symbols = problem.engine.region.clear(pool[rows])
        return Batch(problem, constellation, symbols, targets, generator, frame)

    def own_frame(self, n: int) -> Frame:
        """Return the frame that a user's blocks must have. Those bring their own comb pilots."""
        _, empty, embedded = self._framing
        return (
            check_frame(self._frame(n), n) if embedded else Frame.of(n, (), empty, self._reserved)
        )

    def _frame(self, n: int, sampler: Sampler | None = None) -> Frame | None:
        """Return the frame, if there is one. A sampler draws any places that are left open."""
        (pilots, empty, embedded), reserved = self._framing, self._reserved
        if sampler and self.coverage.reserved and not reserved:
            places = check_frame(self._frame(n), n).data.nonzero().flatten()
            reserved = draw_reserved(self.coverage.span("reserved"), places, sampler)
        if embedded:
            return Frame.embedded_pilot(self._afdm(n), *embedded, empty=empty, reserved=reserved)
        return Frame.of(n, pilots, empty, reserved) if pilots or empty or reserved else None

    def prepare_data(self) -> None:
        if self.coverage.pa not in ("rapp", "predistorted", "any") and self._measured is None:
            raise SettingError(f"`pa` is {self.coverage.pa}, but no amplifier was given")
        if len(self.constellations) == 1 and not self._pools:
            [(name, constellation)] = self.constellations.items()
            coverage = self.coverage
            coverage.kind.warn_if_unsafe(coverage.widest, exact_points(constellation), name)
        self.setup("fit")  # One process writes the targets, and then the others read them.

    def setup(self, stage: str) -> None:
        if self.targets is None or self._teacher_targets:
            return
        settings = dataclasses.asdict(self.coverage)
        varying = [name for name, v in settings.items() if isinstance(v, list) and len(set(v)) > 1]
        if self.coverage.lag_weights:
            varying.append("lag_weights")
        if self.coverage.reserved and not self._reserved:
            varying.append("the reserved places")
        if varying:
            raise SettingError(
                f"`targets` are cached for one problem, but {', '.join(varying)} vary"
            )
        problem = self.batch("training", 0).problem
        symbols = self._pools.get("training")
        if symbols is None:
            count = -(-self.target_blocks // len(self.constellations))
            frame = check_frame(self._frame(problem.n), problem.n)
            generator = stream("targets", self.seed)
            kinds = self.constellations.values()
            symbols = torch.cat([_draw(kind, frame, (count,), generator) for kind in kinds])
        if length := problem.engine.train_blocks:
            if len(symbols) < length:
                raise SettingError(f"`targets` need the {length} blocks of one train at least")
            symbols = symbols[: len(symbols) // length * length].unflatten(0, (-1, length))
        self._teacher_targets = solver_targets(
            problem, symbols, self.teacher_iterations, self.targets
        )

    def transfer_batch_to_device(
        self, batch: Batch, device: torch.device, dataloader_idx: int
    ) -> Batch:
        if device.type != "cpu":  # A module moves in place, and later batches share these parts.
            problem, constellation = copy.deepcopy((batch.problem, batch.constellation))
            batch = batch._replace(problem=problem, constellation=constellation)
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def train_dataloader(self) -> "_Steps":
        return _Steps(self)

    def val_dataloader(self) -> "_Fixed":
        return _Fixed(self)


def _draw(
    constellation: Constellation, frame: Frame, shape: tuple[int, ...], generator: torch.Generator
) -> Tensor:
    return frame.fill(constellation.sample(*shape, frame.count, generator=generator))


class _Steps:
    """An endless loader. It starts at the trainer's step, which a resumed run restores."""

    def __init__(self, data: DesignData) -> None:
        self.data = data

    def __iter__(self) -> Iterator[Batch]:
        trainer = self.data.trainer
        assert trainer is not None
        for index in itertools.count(trainer.global_step * trainer.accumulate_grad_batches):
            yield self.data.batch("training", index, trainer.global_rank)


class _Fixed(_Steps):
    """The validation batches: the same each time, and in each process."""

    def __len__(self) -> int:
        return self.data.validation_batches

    def __iter__(self) -> Iterator[Batch]:
        return (self.data.batch("validation", index) for index in range(len(self)))
