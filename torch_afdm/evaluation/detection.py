"""The CFAR harness."""

import math
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path

import torch
from torch import Generator, Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.arguments.warning import warn
from torch_afdm.design.problem import problem_of
from torch_afdm.link.sender import Sender
from torch_afdm.parts.base import settings_of
from torch_afdm.parts.roles import Amplifier, Modulator
from torch_afdm.sensing.maps import map_axes
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame, check_frame
from .measures.accuracy import rms_errors, trials_for
from .measures.calibration import check_rates, trials_needed
from .measures.pictures import about_targets, one_map
from .measures.radar import Radar, Scene
from .measures.trials import Trials
from .measures.zone import shortfalls
from .results.points import Point
from .results.sweeps import Sweep
from .results.targets import TargetScore
from .running import components
from .running.lineup import Lineup
from .running.monte_carlo import EACH_TARGET, Experiment, Measure, Task, check_snrs
from .running.transmitters import Designers, as_transmitters, warn_if_unfair
from .running.work import MAX_SAMPLES


def measure_cfar(
    afdm: Modulator,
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
    distributed: bool = False,
    device: str | torch.device = "cpu",
    frame: Frame | None = None,
    pa: Amplifier | None = None,
    oversampling: int = 1,
    measured_pfa: float | Sequence[float] | None = None,
) -> Sweep:
    """Measure detection and false alarms. All designers see the same symbols, targets and noise.

    Each SNR gives ``"pd"``, the mean over the targets, ``"pd_all"`` for all targets at once, and
    ``"pfa"`` outside their main lobes, where sidelobes reach. One more point, with ``snr_db`` None,
    gives ``"pfa"`` for noise alone, which the matched filter colours. The result's ``targets`` has
    each target's own Pd, and the errors of its range and speed beside their bounds.

    A target is found if a cell less than one sample and one Doppler resolution from it has an
    alarm. That resolution is a subcarrier spacing for one block, and finer for a train. A target
    that touches another's main lobe needs a local maximum.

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
    with as_transmitters(designers, afdm, layout, device) as chains:
        warn_if_unfair(chains)
        senders = {
            name: Sender(
                one.modulator, one.transmitter.module, constellation, layout, pa, oversampling
            )
            for name, one in chains.items()
        }
        for name, sender in senders.items():
            _check_design(name, sender, radar)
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
        if radar.noise is not None:
            settings["taper_loss_db"] = round(radar.noise.loss_db, 3)
        weight = scene.blocks * (1 + len(radar.shifts) // 8)
        experiment = Experiment(
            "cfar", lineup, settings, target_errors, max_blocks, seed, distributed, weight=weight
        )
        trials = Trials(radar, list(senders.values()), device)
        tasks = [_task(trials, snr, rates, experiment) for snr in snrs]
        if not rates:
            in_noise = Measure("pfa", [int(radar.searched.sum())] * len(senders))
            tasks.append(Task(None, [in_noise], trials.in_noise))
        experiment.radio = radio = settings_of(scene, "carrier_hz", "spacing_hz")
        experiment.other_radio = {k: v for k, v in radio.items() if v != vars(Scene())[k]}
        pfa, maps = min(rates, default=scene.pfa), {}
        for name, sender in senders.items():
            if sender.chain.block_settings is None:  # Those need a whole batch.
                experiment.example = one_map(name, sender, trials, snrs[-1], pfa, seed)
                maps[name] = about_targets(experiment.example, radar)
        experiment.maps = maps
        return experiment.run(tasks, output, progress)


def _check_design(name: str, sender: Sender, radar: Radar) -> None:
    """Refuse a design that does not fit the radar's train, and warn of one for another scene."""
    chain, scene = sender.chain, radar.scene
    if chain.train_blocks and scene.blocks % chain.train_blocks:
        raise SettingError(
            f"{name} designs trains of {chain.train_blocks} blocks, so the radar's `blocks` must "
            f"be a multiple of that, but is {scene.blocks}"
        )
    chain.warn_of_bounds(sender.constellation)
    if (problem := problem_of(chain.transmitter.designer)) is None:
        return
    if problem.acf != scene.acf:
        warn(f"{name} designs for the {problem.acf} ACF, but the radar sees the {scene.acf} one")
    if chain.train_blocks and problem.dopplers and radar.prefix not in (None, problem.prefix):
        warn(f"{name} designs for a prefix of {problem.prefix}, but the radar's is {radar.prefix}")
    # The plain search looks at all delays, so it leaves each zone that one block can have.
    is_aimed = chain.train_blocks or (scene.max_delay, scene.taper) != (None, None)
    if is_aimed and (gaps := shortfalls(problem, *radar.needed_zone())):
        warn(
            f"the search or its training cells leave the zone of {name}, and meet undesigned "
            f"sidelobes there: they need {' and '.join(gaps)}. Widen the zone, or narrow the "
            "search"
        )


def _measures(trials: Trials, target_pfa: float | None = None) -> list[Measure]:
    radar, curves = trials.radar, len(trials.senders)
    of_each = Measure(EACH_TARGET, [1] * curves, inverted=True, target_pfa=target_pfa)
    return [
        Measure("pd", [len(radar.zones)] * curves, inverted=True, target_pfa=target_pfa),
        Measure("pd_all", [1] * curves, inverted=True, target_pfa=target_pfa),
        Measure("pfa", [int(radar.elsewhere.sum())] * curves, target_pfa=target_pfa),
        *(of_each for _ in radar.zones),
    ]


def _task(trials: Trials, snr_db: float, rates: list[float], run: Experiment) -> Task:
    """With measured rates, a task sets its thresholds at its start, and the lowest ends it."""
    targets = partial(_target_scores, trials, run)
    if not rates:
        return Task(snr_db, _measures(trials), partial(trials.nominal, snr_db), targets=targets)
    cells = int(trials.radar.elsewhere.sum())
    most = MAX_SAMPLES // trials.radar.samples
    needed = trials_needed(rates[0], cells, run.target_errors, run.max_blocks, most)
    batches = run.batch_sizes(needed)
    factors = cache(partial(trials.factors, snr_db, rates, batches, run.seed))

    def trial(count: int, generator: Generator) -> Tensor:
        return trials.scaled(snr_db, count, generator, rates[0], factors())

    measures = [measure for rate in rates for measure in _measures(trials, rate)]
    return Task(snr_db, measures, trial, deciding=3, targets=targets)


def _target_scores(trials: Trials, run: Experiment, points: list[Point]) -> list[TargetScore]:
    """Return the scores of one SNR's points, which are in the order of :func:`_measures`."""
    radar, snr_db, count = trials.radar, points[0].snr_db, len(trials.radar.zones)
    assert snr_db is not None
    estimates = trials_for(radar, run.max_blocks)
    if any(sender.chain.block_settings for sender in trials.senders):  # Those need whole batches.
        estimates = 0
    errors = torch.full((len(trials.senders), 4, count), math.nan)
    if estimates:
        errors = rms_errors(trials, snr_db, run.batch_sizes(estimates), run.seed)
    ranges, speeds = map_axes(radar.n, [1.0], **run.radio)
    metres, mps = float(ranges[1]), float(speeds)
    units = {"range_rmse_m": metres, "range_bound_m": metres}
    units |= {"speed_rmse_mps": mps, "speed_bound_mps": mps}
    names, scores = list(run.lineup.senders), []
    for index, point in enumerate(points):
        values = errors[names.index(point.designer), :, index % count].tolist()
        found = zip(units.items(), values, strict=True)
        fields: dict = {name: v * unit for (name, unit), v in found if math.isfinite(v)}
        fields |= settings_of(point, "designer", "snr_db", "low", "high", "target_pfa")
        fields |= run.radio
        scores.append(
            TargetScore(target=index % count + 1, pd=point.rate, estimates=estimates, **fields)
        )
    return scores
