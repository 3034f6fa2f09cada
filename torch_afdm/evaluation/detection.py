"""The CFAR harness."""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

import torch
from torch import Generator, Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.warning import warn
from torch_afdm.design.problem import problem_of
from torch_afdm.link.sender import Sender
from torch_afdm.numerics.seeds import stream
from torch_afdm.parts.roles import Amplifier
from torch_afdm.sensing.maps import map_axes
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame, check_frame
from torch_afdm.waveform.metrics import decibels
from .measures.calibration import check_rates, trials_needed
from .measures.radar import Radar, Scene
from .measures.trials import Trials
from .results.maps import RadarMap
from .results.sweeps import Sweep
from .running import components
from .running.lineup import Lineup
from .running.monte_carlo import Experiment, Measure, Task, check_snrs
from .running.transmitters import Designers, as_transmitters, warn_if_unfair
from .running.work import MAX_SAMPLES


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
            noise alone, in as many blocks as :func:`measure_links` asks for.
        max_blocks: A point ends after this many blocks, or trains, in any case.
        seed: Of the symbols, the targets' phases and the noise.
        output: As for :func:`measure_links`.
        progress: Show bars on a terminal.
        distributed: As for :func:`measure_links`.
        device: As for :func:`measure_ber`.
        frame: As for :func:`measure_ber`.
        pa: The amplifier. The filter knows each block only as it was before it.
        oversampling: The amplifier's rate over the sample rate.
        measured_pfa: Compare at this false-alarm rate beside the targets, or at several, in place
            of the scene's nominal one. Each designer's threshold is scaled at each SNR, on separate
            draws that hold ``target_errors`` false alarms, or on ``max_blocks`` of them. The points
            carry the rate as ``target_pfa``, and there is none for noise alone.
    """
    scene = scene or Scene()
    n = afdm.n
    device = check.device(device)
    constellation = Constellation("qpsk") if constellation is None else constellation
    layout = check_frame(frame, n)
    radar = Radar(scene, n)
    snrs = check_snrs(snr_db)
    check.integer("oversampling", oversampling, 1)
    rates = [] if measured_pfa is None else check_rates(measured_pfa)
    with as_transmitters(designers, afdm, layout, device) as transmitters:
        warn_if_unfair(transmitters)
        senders = {
            name: Sender(one.modulator, one.module, constellation, layout, pa, oversampling)
            for name, one in transmitters.items()
        }
        for name, sender in senders.items():
            _warn_of_design(name, sender, scene)
        lineup = Lineup.of_designers(afdm, senders, device)
        common = next(iter(senders.values()))
        settings: dict[str, object] = {"scene": scene.as_dict()}
        if frame is not None:
            lineup.components.append(components.of_frame(("frame",), frame))
        if pa is not None:
            lineup.components.append(components.of_amplifier(("pa",), common, device))
            settings["oversampling"] = oversampling
        if rates:
            settings["measured_pfa"] = rates
        weight = scene.blocks * (1 + len(radar.shifts) // 8)
        experiment = Experiment(
            "cfar", lineup, settings, target_errors, max_blocks, seed, distributed, weight=weight
        )
        trials = Trials(radar, list(senders.values()), device)
        if rates:
            tasks = [_measured_task(trials, snr, rates, experiment) for snr in snrs]
        else:
            tasks = [Task(snr, _measures(trials), partial(trials.nominal, snr)) for snr in snrs]
            in_noise = Measure("pfa", [radar.elsewhere.numel()] * len(senders))
            tasks.append(Task(None, [in_noise], trials.in_noise))
        name, last = list(senders.items())[-1]
        if last.chain.block_settings is None:  # Those need a whole batch.
            shifts = radar.drawn_shifts
            with torch.random.fork_rng([]):
                [[cells]] = Trials(radar, [last], device).maps(
                    snrs[-1], 1, stream("map", seed), shifts
                )
            pfa = min(rates, default=scene.pfa)
            title = f"One map: {name}, {snrs[-1]:g} dB, nominal Pfa {pfa:g}"
            experiment.example = _example(title, cells, radar, shifts, pfa)
        return experiment.run(tasks, output, progress)


def _warn_of_design(name: str, sender: Sender, scene: Scene) -> None:
    sender.chain.warn_of_bounds(sender.constellation)
    problem = problem_of(sender.chain.transmitter.designer)
    if problem is not None and problem.acf != scene.acf:
        warn(f"{name} designs for the {problem.acf} ACF, but the radar sees the {scene.acf} one")


def _measures(trials: Trials, target_pfa: float | None = None) -> list[Measure]:
    radar, curves = trials.radar, len(trials.senders)
    return [
        Measure("pd", [len(radar.zones)] * curves, inverted=True, target_pfa=target_pfa),
        Measure("pd_all", [1] * curves, inverted=True, target_pfa=target_pfa),
        Measure("pfa", [int(radar.elsewhere.sum())] * curves, target_pfa=target_pfa),
    ]


def _measured_task(trials: Trials, snr_db: float, rates: list[float], run: Experiment) -> Task:
    """Return a task that sets its thresholds when it starts. The lowest rate says when it ends."""
    cells = int(trials.radar.elsewhere.sum())
    most = MAX_SAMPLES // trials.radar.samples
    needed = trials_needed(rates[0], cells, run.target_errors, run.max_blocks, most)
    batches = run.batch_sizes(needed)
    factors = cache(partial(trials.factors, snr_db, rates, batches, run.seed))

    def trial(count: int, generator: Generator) -> Tensor:
        return trials.scaled(snr_db, count, generator, rates[0], factors())

    measures = [measure for rate in rates for measure in _measures(trials, rate)]
    return Task(snr_db, measures, trial, deciding=3)


def _example(title: str, cells: Tensor, radar: Radar, shifts: Tensor, pfa: float) -> RadarMap:
    """Return a map for the figure. It may be wider than the search, where alone alarms arise."""
    radio = radar.scene.carrier_hz, radar.scene.spacing_hz
    ranges, speeds = map_axes(radar.n, shifts, *radio)
    targets = ranges[1] * radar.delays, map_axes(radar.n, radar.dopplers, *radio)[1]
    levels = decibels(cells / cells.max()).cpu()
    searched = torch.isin(shifts, radar.shifts)
    alarms = torch.zeros(levels.shape, dtype=torch.bool)
    alarms[searched] = radar.excess(cells[None, searched.to(cells.device)], pfa)[0].cpu() > 1
    return RadarMap(title, levels, ranges, speeds, torch.stack(targets), alarms)
