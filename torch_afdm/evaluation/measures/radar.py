"""The radar of the CFAR harness."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Generator, Tensor
from torch.nn.functional import max_pool2d

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError, concerning
from torch_afdm.channels.paths import Paths
from torch_afdm.channels.propagation import awgn
from torch_afdm.parts.base import settings_of
from torch_afdm.parts.roles import Modulator
from torch_afdm.sensing.cfar import ca_cfar, ca_thresholds, os_cfar, os_thresholds
from torch_afdm.sensing.maps import range_doppler
from torch_afdm.sensing.radar import draw_targets, reflect
from torch_afdm.waveform.metrics import ACF_PADDING
from torch_afdm.waveform.spectral import power

_DETECTORS: dict[str, Callable[..., Tensor]] = {"ca": ca_cfar, "os": os_cfar}
_THRESHOLDS = {"ca": ca_thresholds, "os": os_thresholds}
# The shifts lie half a resolution apart, so two rows on a side hold a target's main lobe.
_GUARD_ROWS, _TRAINING_ROWS = 2, 2
_MAX_SHIFTS = 1025
# Of one train at all its shifts: 2 GiB as complex64, and the filter holds several such.
_MAX_MAP_SAMPLES = 2**28
Draws = tuple[Paths, Tensor]  # the targets and the noise


@dataclass(frozen=True)
class Scene:
    """The targets and the detector. The defaults are the paper's, with our choice of window.

    Args:
        delays: Each target's round trip in samples, whole or not, up to n - 1.
        rcs: Their radar cross sections, linear and relative to each other.
        dopplers: Their shifts in subcarrier spacings, positive if receding; zero by default.
        acf: The matched filter. The window wraps around if ``"periodic"``, else is truncated.
        pfa: Nominal false-alarm probability per cell.
        training: Training cells on each side, along the delays.
        guard: Guard cells on each side.
        detector: ``"ca"`` for cell averaging, or ``"os"`` for an ordered statistic.
        blocks: In the train that is processed coherently.
        prefix: Between those blocks, in samples; None takes the largest delay.
        regularisation: Of the reciprocal filter; None is the matched one.
        max_doppler: The largest shift to search; None takes one resolution beyond the targets'.
        carrier_hz: For the axes of the map.
        spacing_hz: Likewise, the subcarrier spacing.
    """

    delays: Sequence[float] = (10, 24)
    rcs: Sequence[float] = (1.0, 0.8)
    dopplers: Sequence[float] | None = None
    acf: str = "periodic"
    pfa: float = 1e-6
    training: int = 8
    guard: int = 2
    detector: str = "ca"
    blocks: int = 1
    prefix: int | None = None
    regularisation: float | None = None
    max_doppler: float | None = None
    carrier_hz: float = 4e9
    spacing_hz: float = 15e3

    def as_dict(self) -> dict[str, object]:
        """Return what the results depend on. The carrier and the spacing only label the map."""
        always = "delays", "rcs", "dopplers", "acf", "pfa", "training", "guard"
        where_set = "detector", "blocks", "prefix", "regularisation", "max_doppler"
        settings, usual = settings_of(self, *always), settings_of(Scene(), *where_set)
        for name, value in settings_of(self, *where_set).items():
            if value != usual[name]:
                settings[name] = value
        return settings


class Radar:
    """A ``Scene``'s grid, its echoes and its detector, for blocks of n samples."""

    def __init__(self, scene: Scene, n: int) -> None:
        self.scene, self.n = scene, n
        self.detector = _DETECTORS[check.choice("detector", scene.detector, _DETECTORS)]
        check.choice("acf", scene.acf, ACF_PADDING)
        with concerning("delays"):
            for delay in scene.delays:
                check.number("each target's delay", delay, 0, n - 1)
        targets = draw_targets((), scene.delays, scene.rcs, scene.dopplers, Generator())
        self.delays = targets.delays.double()
        self.dopplers = targets.dopplers
        places = set(zip(self.delays.tolist(), self.dopplers.tolist(), strict=True))
        if not 0 < len(places) == len(scene.delays) < n or max(scene.rcs) <= 0:
            raise SettingError(
                f"`delays` {list(scene.delays)} must all differ unless the Dopplers do, and "
                "some `rcs` must be above 0"
            )
        self.prefix, self.resolution = None, 1.0  # in Doppler, in subcarrier spacings
        if check.integer("blocks", scene.blocks, 1, 4096) > 1:
            self.prefix = math.ceil(self.delays.max()) if scene.prefix is None else scene.prefix
            self.resolution = n / (scene.blocks * (n + self.prefix))
        fastest = float(check.constants("dopplers", self.dopplers, -n, n).abs().max())
        reach = fastest + self.resolution if fastest else 0.0
        if scene.max_doppler is not None:
            reach = check.number("max_doppler", scene.max_doppler, fastest)
        self.shifts = self.grid(reach)  # those that are searched
        self.drawn_shifts = self.grid(max(float(self.shifts[-1]), 4 * self.resolution))
        self.samples = n * scene.blocks * len(self.shifts)  # in one trial's filter
        if (drawn := n * scene.blocks * len(self.drawn_shifts)) > _MAX_MAP_SAMPLES:
            raise ValueError(
                f"a map of {scene.blocks:,} blocks of {n:,} samples at {len(self.drawn_shifts):,} "
                f"shifts needs too much memory: that is {drawn:,} samples, and the limit is "
                f"{_MAX_MAP_SAMPLES:,}. Take fewer blocks or subcarriers"
            )
        # Each cell's distance from each target, in resolutions.
        across = (torch.arange(n) - self.delays[:, None, None]).abs()
        up = (self.shifts[:, None] - self.dopplers[:, None, None]).abs() / self.resolution
        self.zones = across.maximum(up) < 1 - 1e-9  # [targets, shifts, n]
        self.elsewhere = ~self.zones.any(0)
        reached, own = self._highest_around(self.zones.double()).flatten(1), self.zones.flatten(1)
        self.adjacent = (reached @ own.double().T > 0).sum(-1) > 1  # Its zone touches another.
        nearest = across.hypot(up).masked_fill(~self.zones, math.inf).argmin(0)
        self._owned = self.zones & (nearest == torch.arange(len(self.zones))[:, None, None])

    def grid(self, reach: float) -> Tensor:
        """Return shifts half a resolution apart, from ``-reach`` to ``reach`` or just beyond."""
        if 2 * (count := math.ceil(2 * reach / self.resolution - 1e-9)) + 1 > _MAX_SHIFTS:
            raise ValueError(
                f"the scene needs {2 * count + 1:,} shifts, and the limit is {_MAX_SHIFTS:,}: "
                "take fewer blocks"
            )
        return torch.arange(-count, count + 1, dtype=torch.float64) * (self.resolution / 2)

    def draw(self, like: Tensor, snr_db: float | None, generator: Generator) -> Draws:
        """Return the targets and noise of N0 = 1, for trials with blocks such as these."""
        scene = self.scene
        strength = 0 if snr_db is None else 10 ** (snr_db / 10) / max(scene.rcs)
        rcs = [strength * value for value in scene.rcs]
        targets = draw_targets(like.shape[:1], scene.delays, rcs, scene.dopplers, generator)
        silence = like.new_zeros(*like.shape[:-1], self.n * ACF_PADDING[scene.acf])
        return targets, awgn(silence, 1.0, generator)

    def look(
        self, modulator: Modulator, clean: Tensor, sent: Tensor, draws: Draws, shifts: Tensor
    ) -> Tensor:
        """Return the power ``[trials, shifts, n]``. The filter knows only the clean blocks."""
        scene = self.scene
        received = reflect(modulator, sent, draws[0], scene.acf, self.prefix) + draws[1]
        filtering = partial(range_doppler, prefix=self.prefix, regularisation=scene.regularisation)
        return power(filtering(received, clean, shifts, scene.acf, modulator))

    def alarms(self, cells: Tensor) -> Tensor:
        """Return which cells of the maps exceed their thresholds, at the scene's nominal rate."""
        return self.detector(cells, self.scene.pfa, *self._window)

    def excess(self, cells: Tensor, pfa: float) -> Tensor:
        """Return each cell of the maps over its threshold at a nominal rate."""
        return cells / _THRESHOLDS[self.scene.detector](cells, pfa, *self._window)

    def found(self, cells: Tensor, alarms: Tensor) -> Tensor:
        """Return how many targets the alarms in each map show, ``[trials]``.

        A target needs an alarm in its zone. Where zones touch, one echo raises alarms in both. So
        there only a local maximum counts, and only for the nearest target.
        """
        hits = _any_within(alarms, self.zones)
        if self.adjacent.any():
            peaks = alarms & (cells >= self._highest_around(cells))
            hits = torch.where(self.adjacent.to(hits.device), _any_within(peaks, self._owned), hits)
        return hits.sum(-1)

    @property
    def _window(self) -> tuple[tuple[int, int], tuple[int, int], str]:
        scene, moving = self.scene, len(self.shifts) > 1
        training = _TRAINING_ROWS * moving, scene.training
        edges = "wrap" if scene.acf == "periodic" else "truncate"
        return training, (_GUARD_ROWS * moving, scene.guard), edges

    def _highest_around(self, maps: Tensor) -> Tensor:
        """Return the largest of each cell and its eight neighbours, for ``[maps, shifts, n]``."""
        if self.scene.acf != "periodic":
            return max_pool2d(maps, 3, 1, 1)
        return max_pool2d(torch.cat([maps[..., -1:], maps, maps[..., :1]], -1), 3, 1, (1, 0))


def _any_within(marks: Tensor, zones: Tensor) -> Tensor:
    """Tell for maps ``[trials, shifts, n]`` whether each zone has a mark: ``[trials, zones]``."""
    return (marks.unsqueeze(1) & zones.to(marks.device)).flatten(2).any(-1)
