"""The CFAR harness."""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from torch import Tensor

from torch_afdm.checks import check_device, check_integer
from torch_afdm.evaluation.designers import Designers, as_layers, warn_if_unfair
from torch_afdm.evaluation.monte_carlo import Experiment, Measure, Task, check_snrs
from torch_afdm.evaluation.results import Sweep
from torch_afdm.evaluation.stages import frame_stages, transmitter_stages
from torch_afdm.evaluation.team import Team
from torch_afdm.link.channel import awgn
from torch_afdm.sensing.cfar import ca_cfar
from torch_afdm.sensing.radar import draw_targets, matched_filter, reflect
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame, check_frame
from torch_afdm.waveform.spectral import power


@dataclass(frozen=True)
class Scene:
    """The targets and the detector. The defaults are the paper's, with our choice of window.

    Args:
        delays: Each target's round trip in samples; all differ, and are below n.
        rcs: Their radar cross sections, linear and relative to each other.
        dopplers: Their shifts in subcarrier spacings; zero by default.
        acf: The matched filter. The window wraps around if ``"periodic"``, else is truncated.
        pfa: Nominal false-alarm probability per cell.
        training: Training cells on each side.
        guard: Guard cells on each side.
    """

    delays: Sequence[int] = (10, 24)
    rcs: Sequence[float] = (1.0, 0.8)
    dopplers: Sequence[float] | None = None
    acf: str = "periodic"
    pfa: float = 1e-6
    training: int = 8
    guard: int = 2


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
) -> Sweep:
    """Measure detection and false alarms. All designers see the same symbols, targets and noise.

    Each SNR gives ``"pd"`` per target, ``"pd_all"`` for all targets at once, and ``"pfa"`` in the
    other cells, which sidelobes reach. One more point, with ``snr_db`` None, gives ``"pfa"`` for
    noise alone, which the matched filter colours.

    Args:
        afdm: The modulator.
        designers: By name; None is conventional AFDM.
        snr_db: Power of the strongest echo over N0, per sample, in dB.
        scene: The targets and the detector.
        constellation: QPSK by default.
        target_errors: A point ends when every designer has this many misses, or false alarms for
            noise alone, in as many blocks as :func:`measure_ber` asks for,
        max_blocks: or after this many blocks.
        seed: Of the symbols, the targets' phases and the noise.
        output: As for :func:`measure_ber`.
        progress: Show bars on a terminal.
        distributed: As for :func:`measure_ber`.
        device: As for :func:`measure_ber`.
        frame: Where the blocks have data and pilots.
    """
    scene, n, device = scene or Scene(), afdm.n, check_device(device)
    constellation = Constellation("qpsk") if constellation is None else constellation
    layout = check_frame(frame, n)
    cells = [check_integer("each target's delay", delay, 0, n - 1) for delay in scene.delays]
    if not 0 < len(set(cells)) == len(cells) < n or max(scene.rcs, default=0) <= 0:
        raise ValueError(f"delays {cells} must all differ, and some rcs must be above 0")
    with as_layers(designers, afdm) as layers:
        warn_if_unfair(designers)
        for name, designer in designers.items():
            constellation._warn_of(designer)
            if (acf := getattr(getattr(designer, "problem", None), "acf", scene.acf)) != scene.acf:
                warnings.warn(
                    f"{name} designs for the {acf} ACF, but the radar sees the {scene.acf} one",
                    stacklevel=2,
                )

        def trial(snr: float | None, blocks: int, generator: torch.Generator) -> Tensor:
            x = layout.fill(constellation.sample(blocks, layout.count, generator=generator)).to(
                device
            )
            signals = torch.stack([layer(x) for layer in layers.values()])
            alarms = _detect(afdm, signals, scene, snr, generator)
            if snr is None:
                return alarms.sum(-1).unsqueeze(1)
            found = alarms[..., torch.tensor(cells)].sum(-1)
            return torch.stack([len(cells) - found, found < len(cells), alarms.sum(-1) - found], 1)

        measures = [
            Measure("pd", len(cells), inverted=True),
            Measure("pd_all", 1, inverted=True),
            Measure("pfa", n - len(cells)),
        ]
        tasks = [Task(snr, measures, functools.partial(trial, snr)) for snr in check_snrs(snr_db)]
        tasks.append(Task(None, [Measure("pfa", n)], functools.partial(trial, None)))
        stages, settings = (
            transmitter_stages(layers, afdm, constellation, device),
            {"scene": asdict(scene)},
        )
        stages += frame_stages(frame)
        experiment = Experiment(
            "cfar", afdm, stages, settings, target_errors, max_blocks, seed, Team(distributed)
        )
        if scene.acf == "periodic" and not afdm._is_cyclic:
            experiment.fault = "the matched filter took the prefix to be cyclic"
        return experiment.run(tasks, output, progress)


def _detect(
    afdm: AFDM, signals: Tensor, scene: Scene, snr_db: float | None, generator: torch.Generator
) -> Tensor:
    """Return the alarms for signals ``[designers, blocks, n]``, with N0 = 1."""
    strength = 0 if snr_db is None else 10 ** (snr_db / 10) / max(scene.rcs)
    rcs = [strength * value for value in scene.rcs]
    targets = draw_targets(signals.shape[1:2], scene.delays, rcs, scene.dopplers, generator)
    echoes = reflect(afdm, signals, targets, scene.acf)
    received = echoes + awgn(torch.zeros_like(echoes[0]), 1.0, generator)
    cells = power(matched_filter(received, signals, scene.acf, afdm))
    edge = "wrap" if scene.acf == "periodic" else "truncate"
    return ca_cfar(cells, scene.pfa, scene.training, scene.guard, edge)
