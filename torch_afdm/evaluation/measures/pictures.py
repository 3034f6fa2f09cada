"""One trial's range-Doppler maps, for the figure of a CFAR run."""

import math

import torch
from torch import Tensor

from torch_afdm.link.sender import Sender
from torch_afdm.numerics.seeds import stream
from torch_afdm.sensing.maps import map_axes
from torch_afdm.waveform.metrics import decibels
from ..results.maps import RadarMap
from .radar import Radar
from .trials import Trials

# A map about the targets shows so many delays beyond them, and so many dB below the weakest.
_MARGIN, _BELOW_DB = 10, 20


def one_map(
    name: str, sender: Sender, trials: Trials, snr_db: float, pfa: float, seed: int
) -> RadarMap:
    """Return a sender's whole map. It may be wider than the search, where alone alarms arise."""
    radar, shifts = trials.radar, trials.radar.drawn_shifts
    with torch.random.fork_rng([]):
        [[cells]] = Trials(radar, [sender], trials.device).maps(
            snr_db, 1, stream("map", seed), shifts
        )
    radio = radar.scene.carrier_hz, radar.scene.spacing_hz
    ranges, speeds = map_axes(radar.n, shifts, *radio)
    targets = ranges[1] * radar.delays, map_axes(radar.n, radar.dopplers, *radio)[1]
    title = f"One map: {name}, {snr_db:g} dB, nominal Pfa {pfa:g}"
    levels = decibels(cells / cells.max()).cpu()
    return RadarMap(title, levels, ranges, speeds, torch.stack(targets), _alarms(radar, cells, pfa))


def about_targets(whole: RadarMap, radar: Radar) -> RadarMap:
    """Return the part of a map about the targets, on a scale that shows the weakest."""
    powers = [value for value in radar.scene.rcs if value > 0]
    weakest_db = 10 * math.log10(max(powers) / min(powers))
    return whole.about_targets(_MARGIN, round(weakest_db + _BELOW_DB, -1))


def _alarms(radar: Radar, cells: Tensor, pfa: float) -> Tensor:
    rows = torch.isin(radar.drawn_shifts, radar.shifts)
    alarms = torch.zeros(cells.shape, dtype=torch.bool)
    excess = radar.excess(cells[None, rows.to(cells.device)], pfa)[0].cpu()
    alarms[rows] = (excess > 1) & radar.searched
    return alarms
