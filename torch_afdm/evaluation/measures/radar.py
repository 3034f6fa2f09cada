"""The radar of the CFAR harness."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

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
from torch_afdm.sensing.echoes import draw_targets, reflect
from torch_afdm.sensing.maps import noise_gain, range_doppler
from torch_afdm.sensing.tapers import MapNoise, Taper, main_lobe, map_noise
from torch_afdm.waveform.metrics import ACF_PADDING
from torch_afdm.waveform.spectral import power

_DETECTORS: dict[str, Callable[..., Tensor]] = {"ca": ca_cfar, "os": os_cfar}
_THRESHOLDS = {"ca": ca_thresholds, "os": os_thresholds}
_FIXED = "fixed"
_TRAINING_ROWS = 2
# A design gains about so much. A target that is weaker than the strongest by more needs none.
_DESIGN_GAIN = 1e3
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
        detector: ``"ca"`` for cell averaging, ``"os"`` for an ordered statistic, or ``"fixed"`` for
            one threshold on the known power of the noise, without training cells.
        blocks: In the train that is processed coherently.
        prefix: Between those blocks, in samples; None takes the largest delay.
        regularisation: Of the reciprocal filter; None is the matched one.
        max_doppler: The largest shift to search; None takes one resolution beyond the targets'.
        carrier_hz: For the ranges and the speeds that are reported.
        spacing_hz: Likewise, the subcarrier spacing.
        taper: As for :func:`~torch_afdm.range_doppler`. The thresholds and the guard rows allow
            for it.
        max_delay: The largest delay to search, in samples; None takes all.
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
    taper: Taper | None = None
    max_delay: int | None = None

    def as_dict(self) -> dict[str, object]:
        """Return what the results depend on. The carrier and the spacing only set the units."""
        always = "delays", "rcs", "dopplers", "acf", "pfa", "training", "guard"
        where_set = (
            "detector",
            "blocks",
            "prefix",
            "regularisation",
            "max_doppler",
            "taper",
            "max_delay",
        )
        settings, usual = settings_of(self, *always), settings_of(Scene(), *where_set)
        for name, value in settings_of(self, *where_set).items():
            if value != usual[name]:
                settings[name] = value
        return settings


class Radar:
    """A ``Scene``'s grid, its echoes and its detector, for blocks of n samples."""

    def __init__(self, scene: Scene, n: int) -> None:
        self.scene, self.n = scene, n
        check.choice("detector", scene.detector, (*_DETECTORS, _FIXED))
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
            if scene.taper is not None:  # Just beyond that, a taper may leave a designed zone.
                reach = math.floor(2 * reach / self.resolution + 1e-9) * self.resolution / 2
        self.shifts = self.grid(reach)  # those that are searched
        self.drawn_shifts = self.grid(max(float(self.shifts[-1]), 4 * self.resolution))
        self.samples = n * scene.blocks * len(self.shifts)  # in one trial's filter
        if (drawn := n * scene.blocks * len(self.drawn_shifts)) > _MAX_MAP_SAMPLES:
            raise ValueError(
                f"a map of {scene.blocks:,} blocks of {n:,} samples at {len(self.drawn_shifts):,} "
                f"shifts needs too much memory: that is {drawn:,} samples, and the limit is "
                f"{_MAX_MAP_SAMPLES:,}. Take fewer blocks or subcarriers"
            )
        self.max_delay = n - 1
        if scene.max_delay is not None:
            last = math.ceil(self.delays.max())
            self.max_delay = check.integer("max_delay", scene.max_delay, last, n - 1)
        self.searched = (torch.arange(n) <= self.max_delay).expand(len(self.shifts), n)
        # How far a target's main lobe reaches along each axis, in resolutions.
        self.lobe = main_lobe(scene.taper, scene.blocks), main_lobe(scene.taper, n)
        # Each cell's distance from each target, in resolutions.
        across = (torch.arange(n) - self.delays[:, None, None]).abs()
        if scene.acf == "periodic":
            across = across.minimum(n - across)
        up = (self.shifts[:, None] - self.dopplers[:, None, None]).abs() / self.resolution
        self.zones = across.maximum(up) < 1 - 1e-9  # [targets, shifts, n]
        lobes = (up / self.lobe[0]).maximum(across / self.lobe[1]) < 1 - 1e-9
        self.elsewhere = self.searched & ~lobes.any(0)
        if not self.elsewhere.any():
            raise SettingError(
                "the targets' main lobes cover the whole search, so no false alarm can be counted",
                about=["max_delay"],
            )
        reached, own = self._highest_around(lobes.double()).flatten(1), self.zones.flatten(1)
        self.adjacent = (own.double() @ reached.T > 0).sum(-1) > 1  # Another's lobe touches it.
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

    def hear(self, modulator: Modulator, sent: Tensor, draws: Draws) -> Tensor:
        """Return the echo of what was sent, with the noise."""
        return reflect(modulator, sent, draws[0], self.scene.acf, self.prefix) + draws[1]

    def look(self, modulator: Modulator, clean: Tensor, received: Tensor, shifts: Tensor) -> Tensor:
        """Return the power ``[trials, shifts, n]``. The filter knows only the clean blocks."""
        scene, filtering = self.scene, settings_of(self.scene, "regularisation", "taper")
        cells = power(
            range_doppler(
                received, clean, shifts, scene.acf, modulator, prefix=self.prefix, **filtering
            )
        )
        if scene.detector != _FIXED:
            return cells
        return cells / noise_gain(clean.reshape(len(clean), -1, self.n), **filtering)[:, None, None]

    def alarms(self, cells: Tensor) -> Tensor:
        """Return which cells of the maps exceed their thresholds, at the scene's nominal rate."""
        if self.scene.detector == _FIXED:
            return self.excess(cells, self.scene.pfa) > 1
        detector = _DETECTORS[self.scene.detector]
        return detector(cells, self.scene.pfa, *self._window, noise=self.noise)

    def excess(self, cells: Tensor, pfa: float) -> Tensor:
        """Return each cell of the maps over its threshold at a nominal rate."""
        if self.scene.detector == _FIXED:
            return cells / -math.log(check.fraction("pfa", pfa))
        return cells / _THRESHOLDS[self.scene.detector](cells, pfa, *self._window, self.noise)

    def found(self, cells: Tensor, alarms: Tensor) -> Tensor:
        """Return which targets the alarms in each map show, ``[trials, targets]``.

        A target needs an alarm in its zone. Where that touches another's main lobe, one echo raises
        alarms for both. So there only a local maximum counts, and only for the nearest target.
        """
        hits = _any_within(alarms, self.zones)
        if self.adjacent.any():
            peaks = alarms & (cells >= self._highest_around(cells))
            hits = torch.where(self.adjacent.to(hits.device), _any_within(peaks, self._owned), hits)
        return hits

    @cached_property
    def noise(self) -> MapNoise | None:
        """That of a tapered map. Untapered rows at half a resolution meet the rate as they are."""
        if self.scene.taper is None:
            return None
        shape = torch.empty(self.scene.blocks, self.n, dtype=torch.complex64, device="meta")
        return map_noise(shape, self.shifts, prefix=self.prefix, taper=self.scene.taper)

    def needed_zone(self) -> tuple[int, float]:
        """Return the last lag and the largest shift at which strong targets' sidelobes count.

        They count in the search and its training cells, and as far beyond as a taper smears.
        """
        scene = self.scene
        strong = torch.tensor([value * _DESIGN_GAIN > max(scene.rcs) for value in scene.rcs])
        delays, dopplers = self.delays[strong], self.dopplers[strong]
        window = 0 if scene.detector == _FIXED else scene.guard + scene.training
        lag = float(delays.maximum(self.max_delay - delays).max()) + window + self.lobe[1] - 1
        shift = float(self.shifts[-1] + dopplers.abs().max()) + (self.lobe[0] - 1) * self.resolution
        # In a periodic correlation, the later lags are the mirror images of the earlier ones.
        return min(math.ceil(lag), self.n // 2 if scene.acf == "periodic" else self.n - 1), shift

    @property
    def _window(self) -> tuple[tuple[int, int], tuple[int, int], str]:
        scene, moving = self.scene, len(self.shifts) > 1
        training = _TRAINING_ROWS * moving, scene.training
        guard = math.ceil(2 * self.lobe[0]) * moving, scene.guard  # Rows are half a resolution.
        return training, guard, "wrap" if scene.acf == "periodic" else "truncate"

    def _highest_around(self, maps: Tensor) -> Tensor:
        """Return the largest of each cell and its eight neighbours, for ``[maps, shifts, n]``."""
        if self.scene.acf != "periodic":
            return max_pool2d(maps, 3, 1, 1)
        return max_pool2d(torch.cat([maps[..., -1:], maps, maps[..., :1]], -1), 3, 1, (1, 0))


def _any_within(marks: Tensor, zones: Tensor) -> Tensor:
    """Tell for maps ``[trials, shifts, n]`` whether each zone has a mark: ``[trials, zones]``."""
    return (marks.unsqueeze(1) & zones.to(marks.device)).flatten(2).any(-1)
