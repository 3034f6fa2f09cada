"""Baselines that select the best of some rotations, and must tell the receiver which."""

import copy
import math

import torch
from torch import Tensor, nn

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError, SettingTypeError
from torch_afdm.numerics.devices import cast
from torch_afdm.numerics.seeds import stream
from torch_afdm.parts.base import ExactModule, settings_of
from torch_afdm.parts.roles import Modulator, is_wrapper
from torch_afdm.regions.kinds import modulate
from torch_afdm.sending.adapter import designer_in
from torch_afdm.waveform.afdm import AFDM, exact_phase
from torch_afdm.waveform.metrics import papr_db
from torch_afdm.waveform.modulators import is_modulator
from torch_afdm.waveform.pulses import roll_off_of
from .problem import (
    Problem,
    block_by_block,
    check_problem,
    problem_of,
    spare_pilots,
    with_rotations,
)
from .terms import SmoothPAPR

# A candidate must win by this much, so that rounding never decides between equal ones.
_MARGIN = 1e-4
_MOST_CANDIDATES = 4096


class _Selection(ExactModule, read_only=("afdm", "oversampling", "side_information_bits")):
    """A designer that tries a few alternatives and keeps the best."""

    _alternatives: int
    _chooses_c2 = True

    def __init__(
        self,
        afdm: Modulator,
        oversampling: int,
        side_information_bits: int,
        problem: Problem | None,
    ) -> None:
        super().__init__()
        if self._chooses_c2 and not isinstance(afdm, AFDM):
            raise SettingTypeError(
                f"{type(self).__name__} chooses c2, so `afdm` must be an AFDM, but is {afdm!r}"
            )
        if not is_modulator(afdm):
            raise SettingTypeError(f"`afdm` must be a modulator such as AFDM(), but is {afdm!r}")
        self.afdm = afdm
        self.oversampling = check.integer("oversampling", oversampling, 1)
        self.side_information_bits = side_information_bits
        if problem is not None:
            if repr(check_problem(problem).afdm) != repr(afdm):
                raise ValueError(f"the problem has {problem.afdm}, but the modulator is {afdm}")
            self.problem = with_rotations(block_by_block(problem))

    def forward(self, x: Tensor) -> Tensor:
        """Return rotations ``[..., n]`` in ``[-pi, pi]`` for symbols ``[..., n]``."""
        check.blocks("symbols", x, self.afdm.n)
        x = x.detach()
        best, lowest = self._with_cost(x, self._first(x.real).expand(x.shape))
        for index in range(self._alternatives):
            theta, cost = self._with_cost(x, self._alternative(best, index))
            better = cost < lowest - _MARGIN
            best = torch.where(better.unsqueeze(-1), theta, best)
            lowest = torch.where(better, cost, lowest)
        return best.contiguous()

    def _with_cost(self, x: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Return a candidate as it would be sent, and its cost."""
        problem, oversampling = problem_of(self), self.oversampling
        if problem is not None:
            theta = spare_pilots(problem, theta)
            oversampling = problem.oversampling
            if not wants_peaks_alone(problem):
                return theta, problem(x, theta)
        return theta, papr_db(modulate(self.afdm, x, theta), oversampling, roll_off_of(self.afdm))

    def settings(self) -> dict[str, object]:
        return settings_of(self, "oversampling", "side_information_bits")

    def extra_repr(self) -> str:
        return f"alternatives={self._alternatives}, oversampling={self.oversampling}"

    def _first(self, like: Tensor) -> Tensor:
        return torch.zeros_like(like)

    def _alternative(self, best: Tensor, index: int) -> Tensor:
        raise NotImplementedError


class GPS(_Selection):
    """Grouped pre-chirp selection (Yuan et al., arXiv:2406.14064), reconstructed.

    In each group of adjacent subcarriers c2 is replaced by ``+1 / (4 m^2)`` or ``-1 / (4 m^2)``.
    One greedy pass, from all plus, chooses the signs.

    Args:
        afdm: The modulator.
        groups: V. It is also ``side_information_bits``, per block.
        oversampling: The rate, over the sample rate, at which the candidates' peaks are compared.
        problem: If given, its objective scores the candidates in place of that PAPR, and its
            pilots stay untouched. Its other bounds do not apply, and each block of a train is
            chosen on its own.
    """

    def __init__(
        self, afdm: AFDM, groups: int = 4, oversampling: int = 1, *, problem: Problem | None = None
    ) -> None:
        super().__init__(afdm, oversampling, check.integer("groups", groups, 1, afdm.n), problem)
        self._alternatives = groups
        m = torch.arange(afdm.n)
        undo_c2 = exact_phase(-afdm.c2, m.square().tolist())
        self._plus, self._minus = (_wrapped(undo_c2 + q * math.pi / 2) * (m > 0) for q in (1, -1))
        self._group = m * groups // afdm.n

    def _first(self, like: Tensor) -> Tensor:
        return self._plus.to(like)

    def _alternative(self, best: Tensor, index: int) -> Tensor:
        return torch.where(self._group.to(best.device) == index, self._minus.to(best), best)


class PerSlot(_Selection):
    """Per-slot selection (Choi et al.): the best of U values of c2 for each block.

    The original codebook was not available. This one is ``c2 + u / phi`` for u below U, with the
    golden ratio phi, whose candidates peak independently of each other.

    Args:
        afdm: The modulator.
        candidates: U. ``side_information_bits`` is its binary logarithm, rounded up.
        oversampling: The rate, over the sample rate, at which the candidates' peaks are compared.
        problem: As for :class:`GPS`.
    """

    def __init__(
        self,
        afdm: AFDM,
        candidates: int = 8,
        oversampling: int = 1,
        *,
        problem: Problem | None = None,
    ) -> None:
        self._alternatives = check.integer("candidates", candidates, 1, _MOST_CANDIDATES) - 1
        super().__init__(afdm, oversampling, self._alternatives.bit_length(), problem)
        self._step = exact_phase((math.sqrt(5) - 1) / 2, (m * m for m in range(afdm.n)))

    def _alternative(self, best: Tensor, index: int) -> Tensor:
        return _wrapped((index + 1) * self._step).to(best)


class SelectedMapping(_Selection):
    """Selected mapping (SLM): the best of U fixed sequences of phases for each block.

    The method is that of Baeuml, Fischer and Huber, "Reducing the peak-to-average power ratio of
    multicarrier modulation by selected mapping", Electronics Letters 32(22), 1996. The first
    sequence is zero, and the others are pseudo-random multiples of pi/2.

    Args:
        afdm: The modulator, which need not be an AFDM.
        candidates: U. ``side_information_bits`` is its binary logarithm, rounded up.
        oversampling: The rate, over the sample rate, at which the candidates' peaks are compared.
        problem: As for :class:`GPS`.
    """

    _chooses_c2 = False

    def __init__(
        self,
        afdm: Modulator,
        candidates: int = 16,
        oversampling: int = 1,
        *,
        problem: Problem | None = None,
    ) -> None:
        self._alternatives = check.integer("candidates", candidates, 1, _MOST_CANDIDATES) - 1
        super().__init__(afdm, oversampling, self._alternatives.bit_length(), problem)

    def _alternative(self, best: Tensor, index: int) -> Tensor:
        generator = stream("selected mapping", index)
        quarters = torch.randint(4, (self.afdm.n,), generator=generator, device="cpu")
        return cast(_wrapped((quarters - quarters[0]).double() * (math.pi / 2)), best)


class PartialTransmitSequences(_Selection):
    """Partial transmit sequences (PTS): the best of all rotations of V groups by W phases.

    The method is that of Mueller and Huber, "OFDM with reduced peak-to-average power ratio by
    optimum combination of partial transmit sequences", Electronics Letters 33(5), 1997. The groups
    are adjacent subcarriers. The first keeps its phase, which leaves ``W^(V - 1)`` candidates.

    Args:
        afdm: The modulator, which need not be an AFDM.
        groups: V. There may be at most 4,096 candidates, and ``side_information_bits`` is the
            binary logarithm of their number, rounded up.
        oversampling: The rate, over the sample rate, at which the candidates' peaks are compared.
        phases: W, evenly spread over the circle.
        problem: As for :class:`GPS`.
    """

    _chooses_c2 = False

    def __init__(
        self,
        afdm: Modulator,
        groups: int = 4,
        oversampling: int = 1,
        *,
        phases: int = 4,
        problem: Problem | None = None,
    ) -> None:
        self._phases = check.integer("phases", phases, 2, _MOST_CANDIDATES)
        self._groups = check.integer("groups", groups, 1, afdm.n)
        self._alternatives = self._phases ** (self._groups - 1) - 1
        if self._alternatives >= _MOST_CANDIDATES:
            raise SettingError(
                f"{groups} `groups` of {phases} `phases` are more than {_MOST_CANDIDATES:,} "
                "candidates, all of which would be tried"
            )
        super().__init__(afdm, oversampling, self._alternatives.bit_length(), problem)

    def extra_repr(self) -> str:
        return f"groups={self._groups}, phases={self._phases}, oversampling={self.oversampling}"

    def _alternative(self, best: Tensor, index: int) -> Tensor:
        """The digits of the candidate's number are its groups' phases."""
        group = torch.arange(self.afdm.n, device="cpu") * self._groups // self.afdm.n
        digits = (index + 1) * self._phases // self._phases**group % self._phases
        return cast(_wrapped(digits.double() * (2 * math.pi / self._phases)), best)


def wants_peaks_alone(problem: Problem) -> bool:
    """Tell whether the objective only stands in for the PAPR, which a selection can use itself."""
    terms = [term for _, term in problem.engine.terms()]
    return [type(term) for term in terms] == [SmoothPAPR] and not problem.engine.overridden


def unaware_of(problem: Problem, part: nn.Module | None) -> list[nn.Module]:
    """Return the baselines that choose by PAPR, although the problem asks for more.

    ``part`` is a designer or a transmitter, in any wrappers.
    """
    if part is None:
        return []
    designer = designer_in(part)
    pilots = bool((torch.as_tensor(problem.theta_safe) == 0).any())
    enough = problem.oversampling if wants_peaks_alone(problem) and not pilots else math.inf
    parts = designer.modules() if is_wrapper(designer) else [designer]
    baselines = [part for part in parts if isinstance(part, _Selection)]
    return [one for one in baselines if problem_of(one) is None and one.oversampling < enough]


def for_problem(part: nn.Module | None, problem: Problem) -> nn.Module | None:
    """Return the part, or a copy in which those baselines solve the problem."""
    if unaware_of(problem, part):
        part = copy.deepcopy(part)
        for baseline in unaware_of(problem, part):
            same = repr(baseline.afdm) == repr(problem.afdm)
            own = problem if same else problem.replace(afdm=baseline.afdm)
            baseline.problem = with_rotations(block_by_block(own))
    return part


def _wrapped(angle: Tensor) -> Tensor:
    return (angle + math.pi) % (2 * math.pi) - math.pi
