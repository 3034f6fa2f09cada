"""The transmitters that are no designers, by name."""

from torch import nn

from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.clipping import ClipAndFilter
from torch_afdm.waveform.otfs import OTFS
from torch_afdm.waveform.single_carrier import SingleCarrier

RIVAL_HELP = "clip[:LEVEL_DB], ofdm, ocdm, single-carrier, otfs[:DOPPLER_BINS]"


def named_rival(name: str, afdm: AFDM) -> nn.Module | None:
    """Return the transmitter of that name, for blocks of AFDM's length; None if there is none."""
    n, (kind, _, setting) = afdm.n, name.partition(":")
    if name in ("ofdm", "ocdm"):
        rate = 0.0 if name == "ofdm" else 1 / (2 * n)
        return AFDM(n, rate, rate)
    if name == "single-carrier":
        return SingleCarrier(n)
    if kind == "otfs" and (setting.isdecimal() or not setting):
        return OTFS(n, int(setting) if setting else None)
    if kind == "clip" and (setting.replace(".", "", 1).isdecimal() or not setting):
        return ClipAndFilter(afdm, float(setting or 4))
    return None
