"""The losses, and their schedule."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torch_afdm.arguments.check as check
from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.link.link import Link
from torch_afdm.link.roles import Channel, Receiver
from torch_afdm.parts.roles import Amplifier, side_information_bits
from torch_afdm.regions.kinds import perturb
from torch_afdm.waveform.metrics import papr_db
from torch_afdm.waveform.pulses import roll_off_of
from torch_afdm.waveform.spectral import power
from .data import Batch

# Added to each cross-entropy, in nats, so that a batch without errors weighs little.
_ENTROPY_FLOOR = 1e-3
# Added to the objective under its logarithm. A train's can fall much further than a block's.
_OBJECTIVE_FLOOR, _TRAIN_FLOOR = 0.02, 5e-4
# The power of its first PAPR by which a block counts in the loss on the tail.
_TAIL_ORDER = 5


@dataclass
class Stage:
    """A part of the training, and the weight of each loss in it.

    Args:
        share: Its length, relative to the other stages.
        objective: Weight of the problem's objective.
        imitation: Weight of the squared distance to the solver's theta, in units of the bounds.
        bits: Weight of the bit cross-entropy through the link, as a log ratio to conventional.
            Where only a designer learns, any distortion_weight of its range multiplies it.
        log_objective: Weight of the objective's logarithm, with which easy problems count too.
        peak_tail: Weight of the peaks once more, mainly in the blocks that begin with the highest.
    """

    share: float = 1.0
    objective: float = 0.0
    imitation: float = 0.0
    bits: float = 0.0
    log_objective: float = 0.0
    peak_tail: float = 0.0

    def __post_init__(self) -> None:
        check.positive("share", self.share)
        names = ("objective", "imitation", "bits", "log_objective", "peak_tail")
        if not sum(check.number(name, vars(self)[name], 0) for name in names):
            raise ValueError("a stage needs a weight for one of its losses")


def usual_stage(learn: set[str]) -> Stage:
    """Return the losses for the parts that learn. On bits alone, a designer would stop rotating."""
    if learn == {"designer"}:
        return Stage(objective=1.0)
    return Stage(bits=1.0, objective=3.0 if "designer" in learn else 0.0)


def stage_at(stages: Sequence[Stage], progress: float) -> Stage:
    """Return the stage at a progress from 0 to 1."""
    ends = list(itertools.accumulate(stage.share for stage in stages))
    return stages[sum(end <= progress * ends[-1] for end in ends[:-1])]


def log_loss(batch: Batch, theta: Tensor) -> Tensor:
    """Return the mean logarithm of the objective, which stays tame near zero."""
    floor = _TRAIN_FLOOR if batch.problem.engine.train_blocks else _OBJECTIVE_FLOOR
    return (batch.problem(batch.symbols, theta) + floor).log().mean()


def peak_tail_loss(batch: Batch, theta: Tensor) -> Tensor:
    """Return lambda times the PAPR over its first value, in a mean that favours high first values.

    The objective weighs all blocks alike, but those few decide the PAPR that 1% exceed.
    """
    problem, x = batch.problem, batch.symbols
    pulse = problem.oversampling, roll_off_of(problem.afdm)
    before, after = (10 ** (papr_db(problem.afdm(z), *pulse) / 10) for z in (x, perturb(x, theta)))
    shares = before**_TAIL_ORDER / (before**_TAIL_ORDER).sum()
    return (shares * torch.as_tensor(problem.papr_weight).to(before) * after / before).sum()


def imitation_loss(batch: Batch, theta: Tensor, targets: Tensor) -> Tensor:
    """Return the mean squared distance to the targets, in units of each block's bound."""
    bounds = batch.problem.engine.region.bounds(theta).abs().amax(-1, keepdim=True)
    return power((theta - targets) / bounds).mean()


class Trial(NamedTuple):
    """What a batch's bits meet behind the transmitter."""

    pa: Amplifier | None
    channel: Channel | None
    snr_db: float
    receiver: Receiver | None


def cross_entropy(
    batch: Batch, designer: nn.Module | None, trial: Trial, detach: bool = False
) -> Tensor:
    """Return the mean cross-entropy of a bit, in nats. Each call makes the same draws."""
    problem, bits = batch.problem, batch.bits()
    link = Link(
        PerturbedAFDM(designer, problem.afdm, detach=detach),
        batch.constellation,
        pa=trial.pa,
        channel=trial.channel,
        oversampling=problem.oversampling,
        receiver=trial.receiver,
        frame=batch.frame,
    )
    llr = link(bits, trial.snr_db, batch.generator.clone_state())
    return nn.functional.binary_cross_entropy_with_logits(llr, bits.to(llr))


def bits_loss(batch: Batch, designer: nn.Module, trial: Trial, detach: bool) -> Tensor:
    """Return the logarithm of the cross-entropy over conventional AFDM's, on the same draws.

    So measured, the loss has the objective's scale at any SNR and for any constellation, and the
    two mix. Conventional AFDM's is a constant, or points could be learned that only harm it.
    """
    designed = cross_entropy(batch, designer, trial, detach)
    if not designed.requires_grad:
        raise ValueError(
            f"the bits loss needs a receiver that passes a gradient, unlike {trial.receiver}"
        )
    with torch.no_grad():
        conventional = cross_entropy(batch, None, trial)
    return ((designed + _ENTROPY_FLOOR) / (conventional + _ENTROPY_FLOOR)).log()


class Given(nn.Module):
    """A designer whose theta for a batch's symbols is already computed."""

    def __init__(self, designer: nn.Module, batch: Batch, theta: Tensor) -> None:
        super().__init__()
        self.designer, self.symbols, self.theta = designer, batch.symbols, theta
        self.side_information_bits = side_information_bits(designer)

    def forward(self, x: Tensor) -> Tensor:
        """A receiver also tries the designer on symbols of its own."""
        known = self.symbols
        same = x.shape == known.shape and torch.allclose(x.to(known), known, atol=1e-3)
        return self.theta if same else self.designer(x)
