"""The bit-error-rate harness."""

import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor

from torch_afdm.checks import check_device
from torch_afdm.evaluation.designers import Designers, as_layers, warn_if_unfair
from torch_afdm.evaluation.monte_carlo import Experiment, Measure, Task, check_snrs
from torch_afdm.evaluation.results import Sweep
from torch_afdm.evaluation.stages import link_stages, receiver_stages, transmitter_stages
from torch_afdm.evaluation.team import Team
from torch_afdm.link.amplifier import Amplifier
from torch_afdm.link.channel import JakesChannel
from torch_afdm.link.link import ChannelModel, Estimator, Link
from torch_afdm.link.receivers.messages import Receiver
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame, check_frame

_PAPER_CHANNEL = JakesChannel()


def measure_ber(
    afdm: AFDM,
    designers: Designers,
    snr_db: Sequence[float] | None = None,
    *,
    constellation: Constellation | None = None,
    pa: Amplifier | None = None,
    channel: ChannelModel | None = _PAPER_CHANNEL,
    prefix: int | None = None,
    oversampling: int = 1,
    target_errors: int = 1000,
    max_blocks: int = 50_000,
    seed: int = 0,
    output: str | Path | None = None,
    progress: bool = True,
    distributed: bool | None = None,
    ebno_db: Sequence[float] | None = None,
    device: str | torch.device = "cpu",
    receivers: Mapping[str, Receiver] | None = None,
    frame: Frame | None = None,
    estimator: Estimator | None = None,
) -> Sweep:
    """Measure uncoded BER. All designers see the same bits, channels and noise.

    Args:
        afdm: The modulator.
        designers: By name; None is conventional AFDM. Any may be a whole transmitter, such as
            :class:`ClipAndFilter`, :class:`OTFS` or another :class:`AFDM`.
        snr_db: Nominal power at the amplifier's input over N0, in dB.
        constellation: QPSK by default.
        pa: The amplifier; None is linear.
        channel: As for :class:`Link`; the paper's by default, and None for noise alone.
        prefix: Length in samples; None takes the channel's largest delay.
        oversampling: The amplifier's rate over the sample rate.
        target_errors: A point ends when every designer has made this many bit errors, spread
            over enough blocks to be worth a tenth as many equal bursts,
        max_blocks: or after this many blocks.
        seed: Of the bits, the channels and the noise.
        output: Common name of the .json, .csv and .png files to write; end it in .pdf or .svg
            for such a figure. Points that the first holds
            are not measured again, unless a stage acts otherwise by now, which is an error.
            ``{id}`` in it stands for a digest of the settings.
        progress: Show bars on a terminal.
        distributed: If ``torch.distributed`` is initialised, its processes share the work, with
            the same result, and **all must make this call**. False stays out of the group, as a
            call on one rank of your own job must. True joins it without a notice.
        ebno_db: In place of ``snr_db``: a block's energy per bit over N0, in dB. Pilots count,
            but the prefix does not.
        device: Where to compute; it changes no draw. A designer that lives on another gets its
            symbols there.
        receivers: By name; each designer meets each. Without any, and without a frame, the
            receiver is that of :meth:`Link.transmit`.
        frame: Where the data and the pilots lie. Only the data's bits count.
        estimator: Finds the channel, which is otherwise known.

    Example:
        >>> sweep = measure_ber(AFDM(), {"plain": None}, [0.0], channel=None)
        >>> [point] = sweep.curve("plain")
        >>> point.low < 0.1587 < point.high  # Q(1)
        True
    """
    constellation = Constellation("qpsk") if constellation is None else constellation
    layout, device = check_frame(frame, afdm.n), check_device(device)
    width = layout.count * constellation.bits_per_symbol
    bits_db = 10 * math.log10(width / layout.energy)
    if receivers is not None and not (isinstance(receivers, Mapping) and receivers):
        raise ValueError("receivers must map at least one name to a receiver")
    link = functools.partial(
        Link,
        constellation=constellation,
        pa=pa,
        channel=channel,
        prefix=prefix,
        oversampling=oversampling,
    )
    split = receivers is not None or frame is not None or estimator is not None
    if (snr_db is None) == (ebno_db is None):
        raise ValueError("give either snr_db or ebno_db")
    snrs = check_snrs([v + bits_db for v in ebno_db] if ebno_db is not None else snr_db)  # type: ignore[arg-type]
    with as_layers(designers, afdm, *(receivers or {}).values(), estimator) as layers:
        warn_if_unfair(designers)
        links = [
            link(layer, receiver=receiver, frame=frame, estimator=estimator)
            for layer in layers.values()
            for receiver in (receivers.values() if receivers else [None])
        ]

        if estimator is not None and any(repr(one.afdm) != repr(afdm) for one in links):
            warnings.warn(
                "all transmitters get one frame, and pilots that suit AFDM suit no other "
                "modulator: with an estimated channel this comparison is not fair",
                stacklevel=2,
            )

        def decide(link: Link, bits: Tensor, snr: float, generator: torch.Generator) -> Tensor:
            if split:
                return link(bits, snr, generator) > 0
            return constellation.decide(
                link.transmit(constellation.map(bits), snr, generator).symbols
            )

        def trial(snr: float, blocks: int, generator: torch.Generator) -> Tensor:
            bits = torch.randint(2, (blocks, width), generator=generator).to(device)
            state = generator.get_state()
            decided = (decide(link, bits, snr, generator.set_state(state)) for link in links)
            return torch.stack([(guess != bits).sum(-1) for guess in decided]).unsqueeze(1)

        measures = [Measure("ber", width)]
        tasks = [Task(snr, measures, functools.partial(trial, snr)) for snr in snrs]
        stages = transmitter_stages(layers, afdm, constellation, device)
        stages += link_stages(afdm, pa, oversampling, channel, device)
        stages += receiver_stages(afdm, receivers or {}, frame, estimator, link, device)
        settings = {"prefix": prefix, "oversampling": oversampling}
        experiment = Experiment(
            "ber", afdm, stages, settings, target_errors, max_blocks, seed, Team(distributed)
        )
        experiment.bits_db = None if ebno_db is None else bits_db
        return experiment.run(tasks, output, progress)
