"""Classical tone reservation."""

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.numerics.devices import to_device
from torch_afdm.parts.base import Part, as_arguments, settings_of
from torch_afdm.waveform.clipping import clipping_gain
from torch_afdm.waveform.metrics import safe_ratio
from torch_afdm.waveform.pulses import roll_off_of
from torch_afdm.waveform.spectral import decimate, dot, oversample, power
from .problem import Problem, block_by_block, check_problem


class ToneReservation(Part):
    """A designer that fills the reserved subcarriers so as to cancel the peaks above a level.

    Each pass clips the oversampled block, and adds the reserved subcarriers' part of that change.
    The method is that of Tellado, "Multicarrier Modulation with Low PAR", Kluwer, 2000. Its gain is
    the one that best cancels the clipped samples, after Wang and Tellambura, "An adaptive-scaling
    tone reservation algorithm for PAR reduction in OFDM systems", 2006. The data stays as it is.

    Args:
        problem: Gives the modulator, the ``reserved`` subcarriers and the limit on their power.
            Its objective plays no part.
        level_db: The clipping level, over the mean power of the block's symbols.
        passes: How often to clip and to cancel.
        oversampling: The rate at which it clips, over the sample rate.
    """

    def __init__(
        self, problem: Problem, level_db: float = 6.0, passes: int = 16, oversampling: int = 4
    ) -> None:
        super().__init__()
        if check_problem(problem).reserved is None:
            raise SettingError("tone reservation needs `reserved` subcarriers")
        self.problem = block_by_block(problem).replace(max_offset=0.0)
        self.level_db = check.number("level_db", level_db, -30, 100)
        self.passes = check.integer("passes", passes, 1, 1000)
        self.oversampling = check.integer("oversampling", oversampling, 1, 64)

    def forward(self, x: Tensor) -> Tensor:
        """Return complex offsets ``[..., n]``, which are zero but on the reserved subcarriers."""
        problem, modulator = self.problem, self.problem.afdm
        problem.engine.check(x)
        check.finite("symbols", x)
        assert problem.reserved is not None
        reserved = to_device(problem.reserved, x)
        pulse = self.oversampling, roll_off_of(modulator)
        limit = power(x).mean(-1, keepdim=True) * 10 ** (self.level_db / 10)
        region, values = problem.engine.region, torch.zeros_like(x)
        feasible = region.about(x, region.bounds(x), torch.ones_like(limit))
        for _ in range(self.passes):
            fine = oversample(modulator(x + values), *pulse)
            clipped = power(fine) > limit
            excess = fine * (1 - clipping_gain(fine, limit))
            change = modulator.demodulate(decimate(excess, *pulse)) * reserved
            effect = oversample(modulator(change), *pulse) * clipped
            gain = safe_ratio(dot(effect, excess), dot(effect, effect), 0.0)
            values = feasible.project(values - gain * change)
        return values

    def settings(self) -> dict[str, object]:
        return settings_of(self, "level_db", "passes", "oversampling")

    def extra_repr(self) -> str:
        return as_arguments(ToneReservation.settings(self))
