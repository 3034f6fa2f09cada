"""The radar of the CFAR harness."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_afdm.checks import check_choice, check_integer, check_number
from torch_afdm.link.channel import Paths, awgn
from torch_afdm.sensing.cfar import ca_cfar, os_cfar
from torch_afdm.sensing.maps import range_doppler
from torch_afdm.sensing.radar import draw_targets, reflect
from torch_afdm.waveform.metrics import ACF_PADDING
from torch_afdm.waveform.spectral import power

_DETECTORS: dict[str, Any] = {"ca": ca_cfar, "os": os_cfar}
# The shifts lie half a resolution apart, so two rows on a side hold a target's main lobe.
_GUARD_ROWS, _TRAINING_ROWS = 2, 2
_MAX_SHIFTS = 1025


class Radar:
    """A ``Scene``'s grid, its echoes and its detector, for blocks of n samples.

    Attributes:
        resolution: In Doppler, in subcarrier spacings: n samples over those of the train.
        shifts: Those that are searched, ``[shifts]``.
        zones: The cells within a sample and a resolution of each target, ``[targets, shifts, n]``.
    """

    def __init__(self, scene: Any, n: int) -> None:
        self.scene, self.n = scene, n
        self.detector = _DETECTORS[check_choice("detector", scene.detector, _DETECTORS)]
        check_choice("acf", scene.acf, ACF_PADDING)
        for delay in scene.delays:
            check_number("each target's delay", delay, 0, n - 1)
        targets = draw_targets((), scene.delays, scene.rcs, scene.dopplers, torch.Generator())
        self.delays, self.dopplers = targets.delays.double(), targets.dopplers
        places = set(zip(self.delays.tolist(), self.dopplers.tolist(), strict=True))
        if not 0 < len(places) == len(scene.delays) < n or max(scene.rcs) <= 0:
            raise ValueError(
                f"delays {list(scene.delays)} must all differ unless the Dopplers do, and "
                "some rcs must be above 0"
            )
        self.prefix, self.resolution = None, 1.0
        if check_integer("blocks", scene.blocks, 1, 4096) > 1:
            self.prefix = math.ceil(max(scene.delays)) if scene.prefix is None else scene.prefix
            self.resolution = n / (scene.blocks * (n + self.prefix))
        fastest = float(self.dopplers.abs().max())
        reach = fastest + self.resolution if fastest else 0.0
        if scene.max_doppler is not None:
            reach = check_number("max_doppler", scene.max_doppler, fastest)
        self.shifts = self.grid(reach)
        across = (torch.arange(n) - self.delays[:, None, None]).abs() < 1 - 1e-9
        off = (self.shifts[:, None] - self.dopplers[:, None, None]).abs()
        self.zones = across & (off < self.resolution - 1e-9)

    def grid(self, reach: float) -> Tensor:
        """Return shifts half a resolution apart, from ``-reach`` to ``reach`` or just beyond."""
        if 2 * (count := math.ceil(2 * reach / self.resolution - 1e-9)) + 1 > _MAX_SHIFTS:
            raise ValueError(
                f"the scene needs {2 * count + 1:,} shifts, and the limit is {_MAX_SHIFTS:,}: "
                "take fewer blocks"
            )
        return torch.arange(-count, count + 1, dtype=torch.float64) * (self.resolution / 2)

    def draw(
        self, like: Tensor, snr_db: float | None, generator: torch.Generator
    ) -> tuple[Paths, Tensor]:
        """Return the targets and noise of N0 = 1, for trials with blocks such as these."""
        scene = self.scene
        strength = 0 if snr_db is None else 10 ** (snr_db / 10) / max(scene.rcs)
        rcs = [strength * value for value in scene.rcs]
        targets = draw_targets(like.shape[:1], scene.delays, rcs, scene.dopplers, generator)
        silence = like.new_zeros(*like.shape[:-1], self.n * ACF_PADDING[scene.acf])
        return targets, awgn(silence, 1.0, generator)

    def look(
        self,
        modulator: Any,
        clean: Tensor,
        sent: Tensor,
        draws: tuple[Paths, Tensor],
        shifts: Tensor,
    ) -> Tensor:
        """Return the power ``[trials, shifts, n]``. The filter knows only the clean blocks."""
        scene = self.scene
        received = reflect(modulator, sent, draws[0], scene.acf, self.prefix) + draws[1]
        filtering: dict[str, Any] = {"prefix": self.prefix, "regularisation": scene.regularisation}
        return power(range_doppler(received, clean, shifts, scene.acf, modulator, **filtering))

    def alarms(self, cells: Tensor) -> Tensor:
        """Return which cells of the maps exceed their thresholds."""
        scene, moving = self.scene, len(self.shifts) > 1
        training, guard = (
            (_TRAINING_ROWS * moving, scene.training),
            (_GUARD_ROWS * moving, scene.guard),
        )
        return self.detector(
            cells, scene.pfa, training, guard, "wrap" if scene.acf == "periodic" else "truncate"
        )
