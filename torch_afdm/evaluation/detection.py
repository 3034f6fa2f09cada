"""The CFAR harness."""

import functools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_afdm.checks import check_device, check_integer
from torch_afdm.evaluation.designers import Designers, as_layers, warn_if_unfair
from torch_afdm.evaluation.monte_carlo import Experiment, Measure, Task, check_snrs
from torch_afdm.evaluation.radar import Radar
from torch_afdm.evaluation.results import RadarMap, Sweep
from torch_afdm.evaluation.stages import frame_stages, link_stages, transmitter_stages
from torch_afdm.evaluation.team import Team
from torch_afdm.link.amplifier import Amplifier, amplify
from torch_afdm.seeds import stream
from torch_afdm.sensing.maps import map_axes
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame, check_frame
from torch_afdm.waveform.metrics import decibels
from torch_afdm.waveform.modulator import modulator_of
from torch_afdm.waveform.spectral import decimate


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

    def as_dict(self) -> dict[str, Any]:
        """Return what the results depend on. Files of version 1 know only the first seven."""
        unset = {f.name for f in fields(self)[7:] if getattr(self, f.name) == f.default}
        unset |= {"carrier_hz", "spacing_hz"}  # They only label the map.
        return {name: value for name, value in asdict(self).items() if name not in unset}


def measure_cfar(
    afdm: AFDM,
    designers: Designers,
    snr_db: Sequence[float],
    *,
    scene: Scene | None = None,
    constellation: Constellation | None = None,
    target_errors: int = 1000,
    max_blocks: int = 50_000,
    seed: int = 0,
    output: str | Path | None = None,
    progress: bool = True,
    distributed: bool | None = None,
    device: str | torch.device = "cpu",
    frame: Frame | None = None,
    pa: Amplifier | None = None,
    oversampling: int = 1,
) -> Sweep:
    """Measure detection and false alarms. All designers see the same symbols, targets and noise.

    Each SNR gives ``"pd"`` per target, ``"pd_all"`` for all targets at once, and ``"pfa"`` in the
    other cells, which sidelobes reach. One more point, with ``snr_db`` None, gives ``"pfa"`` for
    noise alone, which the matched filter colours.

    A target is found if a cell less than one sample and one Doppler resolution from it has an
    alarm. That resolution is a subcarrier spacing for one block, and finer for a train.

    Args:
        afdm: The modulator.
        designers: By name, as for :func:`measure_ber`.
        snr_db: Power of the strongest echo over N0, per sample, in dB, for a linear amplifier.
        scene: The targets and the detector.
        constellation: QPSK by default.
        target_errors: A point ends when every designer has this many misses, or false alarms for
            noise alone, in as many blocks as :func:`measure_ber` asks for,
        max_blocks: or after this many blocks, or trains.
        seed: Of the symbols, the targets' phases and the noise.
        output: As for :func:`measure_ber`.
        progress: Show bars on a terminal.
        distributed: As for :func:`measure_ber`.
        device: As for :func:`measure_ber`.
        frame: Where the blocks have data and pilots.
        pa: The amplifier. The filter knows each block only as it was before it.
        oversampling: The amplifier's rate over the sample rate.
    """
    scene, n, device = scene or Scene(), afdm.n, check_device(device)
    constellation = Constellation("qpsk") if constellation is None else constellation
    layout, radar, snrs = check_frame(frame, n), Radar(scene, n), check_snrs(snr_db)
    check_integer("oversampling", oversampling, 1)
    zones, train = radar.zones.flatten(1).to(device), (scene.blocks,) * (scene.blocks > 1)
    count, elsewhere = len(zones), ~zones.any(0)
    with as_layers(designers, afdm) as layers:
        warn_if_unfair(designers)
        for name, designer in designers.items():
            constellation._warn_of(designer)
            if (acf := getattr(getattr(designer, "problem", None), "acf", scene.acf)) != scene.acf:
                warnings.warn(
                    f"{name} designs for the {acf} ACF, but the radar sees the {scene.acf} one",
                    stacklevel=2,
                )

        def maps(
            chosen: Any, snr: float | None, trials: int, generator: torch.Generator, shifts: Tensor
        ) -> Iterator[Tensor]:
            x = constellation.sample(trials, *train, layout.count, generator=generator)
            x = layout.fill(x).to(device)
            draws = radar.draw(x, snr, generator)
            for layer in chosen:
                sent = clean = layer(x.flatten(0, -2)).reshape(x.shape)
                if pa is not None:
                    sent = decimate(amplify(pa, clean, oversampling), oversampling)
                yield radar.look(modulator_of(layer), clean, sent, draws, shifts)

        def trial(snr: float | None, trials: int, generator: torch.Generator) -> Tensor:
            cells = maps(layers.values(), snr, trials, generator, radar.shifts)
            alarms = torch.stack([radar.alarms(one).flatten(1) for one in cells])
            if snr is None:
                return alarms.sum(-1).unsqueeze(1)
            found = (alarms.unsqueeze(-2) & zones).any(-1).sum(-1)
            return torch.stack([count - found, found < count, (alarms & elsewhere).sum(-1)], 1)

        measures = [
            Measure("pd", count, inverted=True),
            Measure("pd_all", 1, inverted=True),
            Measure("pfa", int(elsewhere.sum())),
        ]
        tasks = [Task(snr, measures, functools.partial(trial, snr)) for snr in snrs]
        tasks.append(Task(None, [Measure("pfa", len(elsewhere))], functools.partial(trial, None)))
        stages = transmitter_stages(layers, afdm, constellation, device) + frame_stages(frame)
        settings: dict[str, Any] = {"scene": scene.as_dict()}
        if pa is not None:
            stages += link_stages(afdm, pa, oversampling, None, device)[:1]
            settings["oversampling"] = oversampling
        experiment = Experiment(
            "cfar", afdm, stages, settings, target_errors, max_blocks, seed, Team(distributed)
        )
        experiment.weight = scene.blocks * (1 + len(radar.shifts) // 8)
        if scene.acf == "periodic" and not afdm._is_cyclic:
            experiment.fault = "the matched filter took the prefix to be cyclic"
        if radar.dopplers.any():
            experiment.fault = "moving targets were sought at rest"
        if output is not None:
            name, shifts = (
                [*layers][-1],
                radar.grid(max(float(radar.shifts[-1]), 4 * radar.resolution)),
            )
            [[cells]] = maps([layers[name]], snrs[-1], 1, stream("map", seed), shifts)
            experiment.example = _example(
                f"One map: {name}, {snrs[-1]:g} dB", cells.cpu(), radar, shifts
            )
        return experiment.run(tasks, output, progress)


def _example(title: str, cells: Tensor, radar: Radar, shifts: Tensor) -> RadarMap:
    radio = radar.scene.carrier_hz, radar.scene.spacing_hz
    ranges, speeds = map_axes(radar.n, shifts, *radio)
    targets = ranges[1] * radar.delays, map_axes(radar.n, radar.dopplers, *radio)[1]
    return RadarMap(title, decibels(cells / cells.max()), ranges, speeds, targets)
