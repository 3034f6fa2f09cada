"""An amplifier behind a digital predistorter."""

from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError, SettingTypeError
from torch_afdm.parts.base import Part, settings_of
from torch_afdm.parts.fingerprints import describe
from torch_afdm.parts.roles import Amplifier, declared
from .backoff import Softer
from .learned_inverse import learn_inverse, limited
from .memory_polynomial import MemoryPolynomialPA
from .rapp import RappPA
from .rapp_inverse import RappInverse


def predistort(pa: Amplifier, predistorter: Amplifier | None = None) -> "PredistortedPA":
    """Return an :class:`Amplifier` that predistorts its samples, and then passes them to ``pa``.

    Rapp's model gets its inverse in closed form, which leaves a soft limiter. For any other
    amplifier, a memory polynomial is learned through the model, in a few seconds. A fitted model
    is never driven beyond the peak of its capture, whatever the predistorter.

    The result has ``at_backoff``, and its method ``predistort(s)`` gives the samples that go into
    its ``pa``.

    Args:
        pa: The amplifier.
        predistorter: Your own: any function of complex ``[..., samples]``, in the units of ``pa``.
            It may declare ``memory`` as an amplifier does. A module's weights are among the
            result's, at every back-off, so they can be trained through it.

    Example:
        >>> import torch
        >>> s = torch.tensor([0.5, 0.8j, 3])
        >>> predistort(RappPA())(s).abs().round(decimals=2)
        tensor([0.5000, 0.8000, 1.0000])
    """
    check.amplifier(pa)
    if predistorter is None:
        predistorter = RappInverse(pa) if type(pa) is RappPA else learn_inverse(pa)
    elif not callable(predistorter):
        raise SettingTypeError(
            f"`predistorter` must be a function of samples, but is {predistorter!r}"
        )
    return PredistortedPA(pa, predistorter)


class PredistortedPA(Part):
    """``pa(predistorter(gain s) / gain)``. The gain keeps a predistorter in its own units."""

    def __init__(self, pa: Amplifier, predistorter: Amplifier, gain: float = 1.0) -> None:
        super().__init__()
        self.pa, self.predistorter, self.gain = pa, predistorter, gain

    @property
    def memory(self) -> int:
        """The number of earlier samples that an output depends on."""
        return sum(self._declared("memory"))

    @property
    def latency(self) -> float:
        """By how many samples the output lags."""
        return sum(self._declared("latency"))

    @property
    def least_oversampling(self) -> int:
        """As for :class:`MemoryPolynomialPA`."""
        return int(max([1, *self._declared("least_oversampling")]))

    def forward(self, s: Tensor) -> Tensor:
        """Predistort and amplify complex ``[..., samples]``."""
        return self.pa(self.predistort(s))

    def predistort(self, s: Tensor) -> Tensor:
        """Return what goes into ``pa`` for complex ``[..., samples]``, in the same shape."""
        check.complex_tensor("signal", s)
        drive = self.predistorter(self.gain * s)
        if not (isinstance(drive, Tensor) and drive.is_complex() and drive.shape == s.shape):
            found = f"{drive.dtype} {list(drive.shape)}" if isinstance(drive, Tensor) else drive
            raise SettingError(f"`predistorter` must give complex {list(s.shape)}, not {found}")
        drive = drive / self.gain
        if isinstance(self.pa, MemoryPolynomialPA):
            return limited(drive, self.pa.peak.to(s.real))
        return drive

    def at_backoff(self, backoff_db: float) -> "PredistortedPA":
        """Return both driven softer. For our models the back-off means what it means for them."""
        pa, gain = self.pa, 10 ** (-check.number("backoff_db", backoff_db, -100, 200) / 20)
        if isinstance(pa, RappPA) and self._inverts_rapp:
            return predistort(pa.at_backoff(backoff_db))
        if isinstance(pa, MemoryPolynomialPA):  # Its back-off counts from the capture's peak.
            gain *= float(pa.peak)
        is_ours = type(pa) is RappPA or isinstance(pa, MemoryPolynomialPA)
        softer = pa.at_backoff(backoff_db) if is_ours else Softer(pa, backoff_db)  # type: ignore[attr-defined]
        return PredistortedPA(softer, self.predistorter, self.gain * gain)

    def limiter(self) -> RappPA | None:
        """Return the soft limiter that Rapp's model and its inverse are; None for any others."""
        if not (isinstance(self.predistorter, RappInverse) and self._inverts_rapp):
            return None
        return RappPA(**self.predistorter.limiter_settings())

    def settings(self) -> dict[str, object]:
        parts = settings_of(self, "pa", "predistorter")
        functions = {k: describe(part) for k, part in parts.items() if k not in self._modules}
        return settings_of(self, "gain") | functions

    @property
    def _inverts_rapp(self) -> bool:
        inverse = self.predistorter
        return type(inverse) is RappInverse and inverse.pa is self.pa and self.gain == 1

    def _declared(self, name: str) -> list[int]:
        return [*declared(self.predistorter, name), *declared(self.pa, name)]
