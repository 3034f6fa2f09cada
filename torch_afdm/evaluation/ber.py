"""The harness of bit and block error rates."""

import functools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor

import torch_afdm.check as check
from torch_afdm.link.channel import JakesChannel
from torch_afdm.link.code import LDPC, Codec
from torch_afdm.link.link import Link
from torch_afdm.link.roles import Channel, Estimator, Receiver
from torch_afdm.roles import Amplifier
from torch_afdm.warning import warn
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.alphabets import twins
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame, check_frame
from .results.sweeps import Sweep
from .running.monte_carlo import Experiment, Measure, Task, check_snrs
from .running.stages import Stages
from .running.transmitters import Designers, as_transmitters, warn_if_unfair

_PAPER_CHANNEL = JakesChannel()


def measure_ber(
    afdm: AFDM,
    designers: Designers,
    snr_db: Sequence[float] | None = None,
    *,
    constellation: Constellation | None = None,
    pa: Amplifier | None = None,
    channel: Channel | None = _PAPER_CHANNEL,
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
    code: LDPC | None = None,
) -> Sweep:
    """Measure error rates. All designers see the same bits, channels and noise.

    Args:
        afdm: The modulator.
        designers: By name; None is conventional AFDM. Each may be a whole transmitter, such as
            :class:`~torch_afdm.ClipAndFilter`, :class:`~torch_afdm.OTFS` or another
            :class:`~torch_afdm.AFDM`.
        snr_db: Nominal power at the amplifier's input over N0, in dB.
        constellation: QPSK by default.
        pa: The amplifier; None is linear.
        channel: As for :class:`~torch_afdm.Link`; the paper's by default, and None for noise alone.
        prefix: Length in samples; None takes the channel's largest delay.
        oversampling: The amplifier's rate over the sample rate.
        target_errors: A point ends when every designer has made this many bit errors. Errors
            cluster in faded blocks, so it also needs an effective sample size,
            ``(sum e)^2 / sum e^2`` over its blocks, of a tenth of this.
        max_blocks: A point ends after this many blocks in any case.
        seed: Of the bits, the channels and the noise.
        output: Common name of the .json, .csv and .png files, as for :meth:`Result.save`. Points
            that the first holds are not measured again, unless a stage acts otherwise by now,
            which is an error. ``{id}`` in it stands for a digest of the settings.
        progress: Show a bar on a terminal, and elsewhere log a line every half minute.
        distributed: If ``torch.distributed`` is initialised, its processes share the work, with
            the same result, and **all must make this call**. False stays out of the group, as a
            call on one rank of your own job must. True joins it without a notice.
        ebno_db: In place of ``snr_db``: a block's energy per bit over N0, in dB. Pilots and a
            code's rate count, but the prefix does not.
        device: Where to compute; it changes no draw. A designer that lives on another gets its
            symbols there.
        receivers: By name; each designer meets each. Without any it is the link's default; the
            informed one then decides for the nearest point, as in the paper,
            unless there is a code.
        frame: Where the data and the pilots lie. Only the data's bits count. A single carrier or
            OTFS leaves its empty subcarriers at the band's edges. A rival that has no fair form of
            the frame is left out, with a warning.
        estimator: Finds the channel, which is otherwise known.
        code: With one, ``"ber"`` counts the decoded message's bits, and ``"bler"`` the codewords
            that have an error. ``target_errors`` must then be met by those too.

    Example:
        >>> sweep = measure_ber(AFDM(), {"plain": None}, [0.0], channel=None)
        >>> [point] = sweep.curve("plain")
        >>> point.low < 0.1587 < point.high  # Q(1)
        True
    """
    constellation = Constellation("qpsk") if constellation is None else constellation
    layout, device = check_frame(frame, afdm.n), check.device(device)
    width = layout.count * constellation.bits_per_symbol
    codec = (
        None if code is None else Codec(code, layout.count, constellation.bits_per_symbol, device)
    )
    width, span = (codec.message_bits, codec.blocks) if codec else (width, 1)
    bits_db = 10 * math.log10(width / span / layout.energy)
    if receivers is not None and not (isinstance(receivers, Mapping) and receivers):
        raise ValueError("receivers must map at least one name to a receiver")
    if (snr_db is None) == (ebno_db is None):
        raise ValueError("give either snr_db or ebno_db")
    snrs = check_snrs([v + bits_db for v in ebno_db] if ebno_db is not None else snr_db)  # type: ignore[arg-type]
    if code is None and (merged := int((twins(constellation.points).sum(-1) > 1).sum())):
        warn(
            f"{merged} points of {constellation.name} coincide with others, so without a code the "
            "error rate has a floor"
        )
    receivers = receivers or {}
    plain = not receivers and frame is None and estimator is None and code is None
    link = functools.partial(
        Link,
        constellation=constellation,
        pa=pa,
        channel=channel,
        prefix=prefix,
        oversampling=oversampling,
        # The paper decides by distance.
        demapper=(lambda symbols, _: constellation.decide(symbols)) if plain else None,
        frame=frame,
    )
    ends = *receivers.values(), estimator
    with as_transmitters(designers, afdm, layout, device, *ends) as transmitters:
        warn_if_unfair(transmitters)
        links = [
            link(transmitter.module, receiver=receiver, estimator=estimator)
            for transmitter in transmitters.values()
            for receiver in (receivers.values() if receivers else [None])
        ]
        if estimator is not None and any(repr(one.afdm) != repr(afdm) for one in links):
            warn(
                "all transmitters get one frame, and pilots that suit AFDM suit no other "
                "modulator: with an estimated channel this comparison is not fair"
            )

        def trial(snr: float, count: int, generator: torch.Generator) -> Tensor:
            bits = torch.randint(2, (count, width), generator=generator).to(device)
            sent, state = codec.encode(bits) if codec else bits, generator.get_state()
            llrs = (link(sent, snr, generator.set_state(state)) for link in links)
            decided = (codec.decode(llr) if codec else llr > 0 for llr in llrs)
            errors = torch.stack([(guess != bits).sum(-1) for guess in decided])
            return torch.stack([errors, errors.sign()][: len(measures)], 1)

        measures = [Measure("ber", width)] + [Measure("bler", 1)] * (code is not None)
        tasks = [Task(v, measures, functools.partial(trial, v), len(measures)) for v in snrs]
        stages = Stages(afdm, transmitters, constellation, device)
        stages.add_amplifier(pa, oversampling)
        stages.add_channel(channel)
        for name, receiver in receivers.items():
            stages.add_receiving(f"receivers.{name}", receiver, link(afdm, receiver=receiver))
        stages.add_frame(frame)
        if estimator is not None:
            stages.add_receiving("estimator", estimator, link(afdm, estimator=estimator))
        settings: dict[str, object] = {"prefix": prefix, "oversampling": oversampling}
        settings |= {"code": codec.settings} if codec else {}
        experiment = Experiment(
            "ber", stages, settings, target_errors, max_blocks, seed, distributed, span=span
        )
        experiment.bits_db = None if ebno_db is None else bits_db
        return experiment.run(tasks, output, progress)
