"""What a frame, which is laid out for AFDM, means for each of its rivals."""

from torch_afdm.parts.roles import Modulator
from torch_afdm.sending.adapter import Adapter
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.frame import Frame
from torch_afdm.waveform.otfs import OTFS
from torch_afdm.waveform.single_carrier import SingleCarrier
from torch_afdm.waveform.spectral import power
from torch_afdm.waveform.subband import Subband


def obstacle(modulator: Modulator, afdm: AFDM, frame: Frame, estimated: bool = False) -> str | None:
    """Return why a modulator has no fair form of a frame's pilots, if it has none.

    ``estimated`` says that our estimator must find the channel from them.
    """
    boosted = bool(power(frame.pilots).max() > 1 + 1e-6)
    if isinstance(modulator, OTFS) and boosted:
        return "the frame's strong pilot would be a peak in its samples"
    if isinstance(modulator, OTFS) and estimated:
        return "the estimator would need pilots that are laid out for its samples"
    # OFDM and OCDM move an echo by less than the two subcarriers that a guard is for.
    if isinstance(modulator, AFDM) and boosted and frame.empty.any():
        narrow = abs(modulator.c1) < min(1 / afdm.n, abs(afdm.c1))
        return "an embedded pilot cannot tell its paths apart" if narrow else None
    return None


def with_frame(transmitter: Adapter, afdm: AFDM, frame: Frame, estimated: bool) -> Adapter | str:
    """Return a transmitter in the form that suits a frame, or in words why there is none.

    The symbols of OTFS and a single carrier lie in time, where an empty one would only waste
    power. They leave as many subcarriers empty instead, at the band's edges.
    """
    modulator = transmitter.modulator
    used = int((~frame.empty).sum())
    if reason := obstacle(modulator, afdm, frame, estimated):
        return reason
    if not isinstance(modulator, OTFS) or used == frame.n:
        return transmitter
    if transmitter.module is not modulator or type(modulator) not in (OTFS, SingleCarrier):
        return "the frame's empty subcarriers would be gaps in its samples"
    if used < 2 or used % modulator.doppler_bins:
        return (
            f"its Doppler bins, {modulator.doppler_bins}, do not fit the {used} subcarriers in use"
        )
    return Adapter.of(Subband(OTFS(used, modulator.doppler_bins), ~frame.empty))
