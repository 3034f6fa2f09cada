"""What a frame, which is laid out for AFDM, means for each of its rivals."""

from torch_afdm.parts.roles import Modulator
from torch_afdm.sending.adapter import Adapter
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.frame import Frame
from torch_afdm.waveform.otfs import OTFS
from torch_afdm.waveform.spectral import power
from torch_afdm.waveform.subband import GAPS, Subband, with_guard_band


def obstacle(
    modulator: Modulator, afdm: Modulator, frame: Frame, estimated: bool = False
) -> str | None:
    """Return why a modulator has no fair form of a frame's pilots, if it has none.

    ``estimated`` says that our estimator must find the channel from them.
    """
    boosted = bool(power(frame.pilots).max() > 1 + 1e-6)
    if isinstance(modulator, OTFS | Subband) and boosted:
        return "the frame's strong pilot would be a peak in its samples"
    if isinstance(modulator, OTFS | Subband) and estimated:
        return "the estimator would need pilots that are laid out for its samples"
    # OFDM and OCDM move an echo by less than the two subcarriers that a guard is for.
    if isinstance(modulator, AFDM) and boosted and frame.empty.any():
        usual = afdm if isinstance(afdm, AFDM) else modulator
        narrow = abs(modulator.c1) < min(1 / afdm.n, abs(usual.c1))
        return "an embedded pilot cannot tell its paths apart" if narrow else None
    return None


def with_frame(
    transmitter: Adapter, afdm: Modulator, frame: Frame, estimated: bool
) -> Adapter | str:
    """Return a transmitter in the form that suits a frame, or in words why there is none."""
    modulator = transmitter.modulator
    if reason := obstacle(modulator, afdm, frame, estimated):
        return reason
    suited = with_guard_band(modulator, frame)
    if suited is modulator:
        return transmitter
    if transmitter.module is not modulator:
        return GAPS
    return suited if isinstance(suited, str) else Adapter.of(suited)
