"""The CFAR harness."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import torch
from torch import Generator, Tensor

import torch_afdm.check as check
from torch_afdm.design.problem import problem_of
from torch_afdm.link.amplifier import amplify_in_band
from torch_afdm.link.link import warn_of_bounds
from torch_afdm.roles import Amplifier
from torch_afdm.seeds import stream
from torch_afdm.sensing.maps import map_axes
from torch_afdm.warning import warn
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame, check_frame
from torch_afdm.waveform.metrics import decibels
from .measures.calibration import check_rates, thresholds, trials_needed
from .measures.radar import Radar, Scene
from .results.sweeps import RadarMap, Sweep
from .running.monte_carlo import Experiment, Measure, Task, check_snrs
from .running.stages import Stages
from .running.transmitters import Designers, as_transmitters, warn_if_unfair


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
    measured_pfa: float | Sequence[float] | None = None,
) -> Sweep:
    """Measure detection and false alarms. All designers see the same symbols, targets and noise.

    Each SNR gives ``"pd"`` per target, ``"pd_all"`` for all targets at once, and ``"pfa"`` in the
    other cells, which sidelobes reach. One more point, with ``snr_db`` None, gives ``"pfa"`` for
    noise alone, which the matched filter colours.

    A target is found if a cell less than one sample and one Doppler resolution from it has an
    alarm. That resolution is a subcarrier spacing for one block, and finer for a train. Targets
    whose cells touch need a local maximum each.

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
        frame: As for :func:`measure_ber`.
        pa: The amplifier. The filter knows each block only as it was before it.
        oversampling: The amplifier's rate over the sample rate.
        measured_pfa: Compare at this false-alarm rate beside the targets, or at several, in place
            of the scene's nominal one. Each designer's threshold is scaled at each SNR, on separate
            draws that hold ``target_errors`` false alarms, or on ``max_blocks`` of them. The points
            carry the rate as ``target_pfa``, and there is none for noise alone.
    """
    scene, n, device = scene or Scene(), afdm.n, check.device(device)
    constellation = Constellation("qpsk") if constellation is None else constellation
    layout, radar, snrs = check_frame(frame, n), Radar(scene, n), check_snrs(snr_db)
    check.integer("oversampling", oversampling, 1)
    count, elsewhere = len(radar.zones), radar.elsewhere.to(device)
    train, free_cells = (scene.blocks,) * (scene.blocks > 1), int(radar.elsewhere.sum())
    rates = [] if measured_pfa is None else check_rates(measured_pfa)
    with as_transmitters(designers, afdm, layout, device) as transmitters:
        warn_if_unfair(transmitters)
        for name, transmitter in transmitters.items():
            warn_of_bounds(transmitter, constellation, check_frame(None, n))
            if (problem := problem_of(transmitter.designer)) and problem.acf != scene.acf:
                sees = f"the radar sees the {scene.acf} one"
                warn(f"{name} designs for the {problem.acf} ACF, but {sees}")

        def maps(
            snr: float | None,
            trials: int,
            generator: Generator,
            names: Iterable[str] = transmitters,
            shifts: Tensor = radar.shifts,
        ) -> Iterator[Tensor]:
            x = constellation.sample(trials, *train, layout.count, generator=generator)
            x = layout.fill(x).to(device)
            draws = radar.draw(x, snr, generator)
            for transmitter in (transmitters[name] for name in names):
                clean = transmitter.module(x.flatten(0, -2)).reshape(x.shape)
                sent = amplify_in_band(pa, clean, oversampling)
                yield radar.look(transmitter.modulator, clean, sent, draws, shifts)

        def failures(cells: Tensor, alarms: Tensor) -> Tensor:
            missed = count - radar.found(cells, alarms)
            return torch.stack([missed, missed > 0, (alarms & elsewhere).sum((1, 2))])

        def nominal(snr: float | None, trials: int, generator: Generator) -> Tensor:
            detected = ((cells, radar.alarms(cells)) for cells in maps(snr, trials, generator))
            if snr is None:
                return torch.stack([alarms.sum((1, 2)) for _, alarms in detected]).unsqueeze(1)
            return torch.stack([failures(*pair) for pair in detected])

        @functools.cache
        def scales(snr: float) -> Tensor:
            """Return the factors on the nominal thresholds, ``[transmitters, rates]``."""

            def beside_targets(index: int, trials: int) -> Tensor:
                drawn = maps(snr, trials, stream("cfar thresholds", seed, index))
                return torch.stack([radar.excess(c, rates[0])[:, elsewhere] for c in drawn])

            sizes = enumerate(experiment.batch_sizes(setting))
            batches = (beside_targets(*batch).flatten(1) for batch in sizes)
            return thresholds(batches, setting * free_cells, rates)

        def calibrated(snr: float, trials: int, generator: Generator) -> Tensor:
            rows = []
            for factors, cells in zip(scales(snr), maps(snr, trials, generator), strict=True):
                excess = radar.excess(cells, rates[0])
                rows.append(torch.cat([failures(cells, excess > factor) for factor in factors]))
            return torch.stack(rows)

        kinds = ("pd", count, True), ("pd_all", 1, True), ("pfa", free_cells, False)
        if rates:
            measures = [Measure(*kind, rate) for rate in rates for kind in kinds]
            tasks = [Task(snr, measures, functools.partial(calibrated, snr), 3) for snr in snrs]
        else:
            measures = [Measure(*kind) for kind in kinds]
            tasks = [Task(snr, measures, functools.partial(nominal, snr)) for snr in snrs]
            in_noise = [Measure("pfa", elsewhere.numel())]
            tasks.append(Task(None, in_noise, functools.partial(nominal, None)))
        stages = Stages(afdm, transmitters, constellation, device)
        stages.add_frame(frame)
        stages.crowded = bool(radar.crowded.any())
        settings: dict[str, object] = {"scene": scene.as_dict()}
        if pa is not None:
            stages.add_amplifier(pa, oversampling)
            settings["oversampling"] = oversampling
        if rates:
            settings["measured_pfa"] = rates
        experiment = Experiment(
            "cfar", stages, settings, target_errors, max_blocks, seed, distributed
        )
        experiment.weight = scene.blocks * (1 + len(radar.shifts) // 8)
        setting = trials_needed(rates[0], free_cells, target_errors, max_blocks) if rates else 0
        if not transmitters[name := [*transmitters][-1]].per_block:  # Those need a whole batch.
            shifts = radar.grid(max(float(radar.shifts[-1]), 4 * radar.resolution))
            with torch.random.fork_rng([]):
                [[cells]] = maps(snrs[-1], 1, stream("map", seed), [name], shifts)
            experiment.example = _example(f"One map: {name}, {snrs[-1]:g} dB", cells, radar, shifts)
        return experiment.run(tasks, output, progress)


def _example(title: str, cells: Tensor, radar: Radar, shifts: Tensor) -> RadarMap:
    radio = radar.scene.carrier_hz, radar.scene.spacing_hz
    ranges, speeds = map_axes(radar.n, shifts, *radio)
    targets = ranges[1] * radar.delays, map_axes(radar.n, radar.dopplers, *radio)[1]
    levels = decibels(cells / cells.max()).cpu()
    return RadarMap(title, levels, ranges, speeds, torch.stack(targets))
