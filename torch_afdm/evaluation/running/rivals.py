"""What a frame, which is laid out for AFDM, means for each of its rivals."""

from typing import NamedTuple

from torch_afdm.link.estimator import PilotEstimator
from torch_afdm.parts.roles import Modulator, declared, is_ours, is_wrapper, modules_of
from torch_afdm.sending.adapter import Adapter
from torch_afdm.sending.chain import Chain
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.frame import Frame
from torch_afdm.waveform.modulators import are_alike
from torch_afdm.waveform.otfs import OTFS
from torch_afdm.waveform.pilots import is_peaky, pilots_and_guards
from torch_afdm.waveform.spectral import power
from torch_afdm.waveform.subband import GAPS, Subband, with_guard_band


class FairForm(NamedTuple):
    """A modulator and its frame, with as much data and energy as the common frame."""

    modulator: Modulator
    frame: Frame


def fair_form(
    modulator: Modulator, afdm: Modulator, frame: Frame, estimator: object = None
) -> FairForm | str:
    """Return that of a modulator beside ``afdm``, or in words why it has none.

    If our estimator must find the channel, a rival gets the pilots that suit it.
    """
    obstacle = _obstacle(modulator, afdm, frame)
    in_time = isinstance(modulator, OTFS | Subband)
    if not (isinstance(estimator, PilotEstimator) and frame.pilots.any() and (obstacle or in_time)):
        suited = obstacle or with_guard_band(modulator, frame)
        return suited if isinstance(suited, str) else FairForm(suited, frame)
    # The guards of pilots are no guard band.
    suited = with_guard_band(modulator, Frame(frame.data | pilots_and_guards(frame)))
    if isinstance(suited, str):
        return suited
    is_own = are_alike(modulator, afdm) and not is_peaky(suited, frame)
    return FairForm(suited, frame if is_own else estimator.frame_for(suited, frame))


def with_frame(
    transmitter: Adapter, afdm: Modulator, frame: Frame, estimator: object
) -> Chain | str:
    """Return a transmitter and a frame that suit each other, or in words why there are none."""
    modulator = transmitter.modulator
    if isinstance(form := fair_form(modulator, afdm, frame, estimator), str):
        return form
    if form.modulator is modulator:
        return Chain(transmitter, form.frame)
    return (
        Chain(Adapter.of(form.modulator), form.frame) if transmitter.module is modulator else GAPS
    )


def at_full_rate(transmitter: Adapter, frame: Frame) -> Frame:
    """Return the frame with data on its reserved subcarriers, unless the transmitter may need them.

    Nothing is known of what a user's own does with them.
    """
    modulator, parts = transmitter.modulator, list(modules_of(transmitter.module))
    fills = any(
        declared(part, "reserved") or not (is_ours(part) or is_wrapper(part)) for part in parts
    )
    at_edges = (
        isinstance(modulator, Subband)
        and frame.reserved[modulator.order[modulator.inner.n :]].any()
    )
    return frame if fills or at_edges or not frame.reserved.any() else frame.without_reserved()


def _obstacle(modulator: Modulator, afdm: Modulator, frame: Frame) -> str | None:
    """Return why a modulator cannot take a frame's pilots as they are, if it cannot."""
    boosted = bool(power(frame.pilots).max() > 1 + 1e-6)
    if isinstance(modulator, OTFS | Subband) and boosted:
        return "the frame's strong pilot would be a peak in its samples"
    # OFDM and OCDM move an echo by less than the two subcarriers that a guard is for.
    if isinstance(modulator, AFDM) and boosted and frame.empty.any():
        usual = afdm if isinstance(afdm, AFDM) else modulator
        narrow = abs(modulator.c1) < min(1 / afdm.n, abs(usual.c1))
        return "an embedded pilot cannot tell its paths apart" if narrow else None
    return None
