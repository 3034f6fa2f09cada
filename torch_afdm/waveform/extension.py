"""Active constellation extension."""

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.warning import warn
from torch_afdm.numerics.seeds import stream
from torch_afdm.parts.base import Part, as_arguments, settings_of
from torch_afdm.parts.fingerprints import describe
from torch_afdm.parts.roles import Modulator
from .alphabets import outward_cones
from .clipping import at_power, clipped
from .constellation import Constellation, exact_points
from .frame import Frame, check_frame
from .modulators import modulator_of
from .pulses import roll_off_of
from .spectral import phasor, power

_TRIAL_SYMBOLS = 2**15


class ActiveConstellationExtension(Part):
    """A transmitter that lowers the peaks by moving outer points away from all others (ACE).

    Each pass clips the oversampled block, demodulates what that changes, and adds it to the
    symbols, but keeps only the moves that bring no symbol nearer to another point. The method is
    that of Krongold and Jones, "PAR reduction in OFDM via active constellation extension", IEEE
    Trans. Broadcasting 49(3), 2003. Here the step has a fixed gain, and the block is scaled back to
    its power at the end. The transmitter brings its own stage of the receiver, which undoes that
    scale on average, and takes the outward moves for what they are: no error.

    Args:
        afdm: The modulator, which also undoes the block.
        constellation: QPSK by default. A symbol that is none of its points stays as it is.
        level_db: The clipping level, over the mean power of the block's symbols.
        passes: How often to clip and to extend.
        oversampling: The rate at which it clips, over the sample rate.
        gain: The factor on each pass's change.
        frame: Only its data is extended.
    """

    _pilots: Tensor | None = None
    _measured: tuple[str, float, float] | None = None

    def __init__(
        self,
        afdm: Modulator,
        constellation: Constellation | None = None,
        level_db: float = 4.0,
        passes: int = 16,
        oversampling: int = 4,
        *,
        gain: float = 2.0,
        frame: Frame | None = None,
    ) -> None:
        super().__init__()
        self.modulator = modulator_of(afdm)
        self.constellation = Constellation() if constellation is None else constellation
        self.level_db = check.number("level_db", level_db, -30, 100)
        self.passes = check.integer("passes", passes, 1, 1000)
        self.oversampling = check.integer("oversampling", oversampling, 1, 64)
        self.gain = check.positive("gain", gain)
        layout = check_frame(frame, self.modulator.n)
        self.data, self._pilots = layout.data, layout.pilots

    def forward(self, x: Tensor) -> Tensor:
        """Return blocks ``[..., n]``, each at the mean power of its symbols ``[..., n]``."""
        return at_power(self._extended(x), power(x).mean(-1, keepdim=True))

    def restore_symbols(self, symbols: Tensor, noise_var: Tensor) -> tuple[Tensor, Tensor]:
        """Scale equalized blocks so that the inner points lie on the constellation again.

        The arguments and results are as :class:`Transmitter` says. The scale differs a little
        between blocks, and that adds to the variance.
        """
        mean, variance = self._scale()
        return symbols / mean, (noise_var + variance) / mean**2

    @torch.no_grad()
    def _scale(self) -> tuple[float, float]:
        """Return the mean and the variance of the blocks' scale, measured once for each setting."""
        if self._measured is None or self._measured[0] != describe(self):
            frame = Frame(self.data, self._pilots)
            shape = 1 + _TRIAL_SYMBOLS // frame.n, frame.count
            x = frame.fill(self.constellation.sample(*shape, generator=stream("extension")))
            scales = (power(x).sum(-1) / power(self._extended(x)).sum(-1)).sqrt()
            self._measured = describe(self), float(scales.mean()), float(scales.var(correction=0))
        return self._measured[1:]

    def _extended(self, x: Tensor) -> Tensor:
        s = self.modulator(x)
        mean = power(x).mean(-1, keepdim=True)
        axis, width = self._cones(x.detach())
        extension = torch.zeros_like(x)
        roll_off = roll_off_of(self.modulator)
        for _ in range(self.passes):
            change = clipped(s, mean, self.level_db, self.oversampling, roll_off) - s
            wanted = (extension + self.gain * self.modulator.demodulate(change)) * axis.conj()
            # The nearest direction within the cone, and the part of the move that lies along it.
            direction = phasor(wanted.detach().angle().clamp(-width, width))
            extension = axis * direction * (wanted * direction.conj()).real.clamp(min=0)
            s = self.modulator(x + extension)
        return s

    def _cones(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return each symbol's cone, as :func:`outward_cones` does."""
        points = exact_points(self.constellation).detach()
        distances, labels = power(x.unsqueeze(-1) - points.to(x)).min(-1)
        data = self.data.to(x.device) & (power(x) > 0)
        known = distances < 1e-4
        if check.holds_values(x) and (data & ~known).any():
            warn(
                f"some symbols are no points of {self.constellation.name}, so they are not "
                "extended: give the extension their constellation, and any frame"
            )
        axes, widths = outward_cones(points)
        return axes.to(x)[labels] * (data & known), widths.to(x.real)[labels]

    def settings(self) -> dict[str, object]:
        return settings_of(self, "level_db", "passes", "oversampling", "gain", "data")

    def extra_repr(self) -> str:
        return as_arguments(settings_of(self, "level_db", "passes", "oversampling", "gain"))
