"""Error rates of designers and receivers in one common link."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError
from torch_afdm.arguments.warning import warn
from torch_afdm.channels.jakes import JakesChannel
from torch_afdm.link.code import LDPC
from torch_afdm.link.link import Link
from torch_afdm.link.roles import Channel, Estimator, Receiver
from torch_afdm.parts.base import settings_of
from torch_afdm.parts.roles import Amplifier, Modulator
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame, check_frame
from .links import measure_links
from .results.sweeps import Sweep
from .running import components
from .running.lineup import Curve, Lineup
from .running.transmitters import Designers, as_transmitters, warn_if_unfair

_PAPER_CHANNEL = JakesChannel()


def measure_ber(
    afdm: Modulator,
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
    distributed: bool = False,
    ebno_db: Sequence[float] | None = None,
    device: str | torch.device = "cpu",
    receivers: Mapping[str, Receiver] | None = None,
    frame: Frame | None = None,
    estimator: Estimator | None = None,
    code: LDPC | None = None,
) -> Sweep:
    """Put each designer and each receiver in a link, and call :func:`measure_links`.

    All see the same bits, channels and noise.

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
        target_errors: As for :func:`measure_links`.
        max_blocks: A point ends after this many blocks in any case.
        seed: Of the bits, the channels and the noise.
        output: As for :func:`measure_links`.
        progress: Show a bar on a terminal, and elsewhere log a line every half minute.
        distributed: As for :func:`measure_links`.
        ebno_db: As for :func:`measure_links`.
        device: Where to compute; it changes no draw. A designer that lives on another gets its
            symbols there.
        receivers: By name; each designer meets each. Without any it is the link's default; the
            informed one then decides for the nearest point, as in the paper,
            unless there is a code.
        frame: Where the data and the pilots lie. Only the data's bits count. A single carrier or
            OTFS leaves its empty subcarriers at the band's edges. A rival that has no fair form of
            the frame is left out, with a warning. Reserved subcarriers carry no one's data.
        estimator: Finds the channel, which is otherwise known. With a
            :class:`~torch_afdm.PilotEstimator`, a rival that the frame's pilots do not suit gets
            its own, by ``estimator.frame_for``.
        code: As for :func:`measure_links`.

    Example:
        >>> import torch_afdm as ta
        >>> sweep = measure_ber(ta.AFDM(), {"plain": None}, [0.0], channel=None)
        >>> [point] = sweep.curve("plain")
        >>> point.low < 0.1587 < point.high  # Q(1)
        True
    """
    constellation = Constellation("qpsk") if constellation is None else constellation
    layout = check_frame(frame, afdm.n)
    device = check.device(device)
    if receivers is not None and not (isinstance(receivers, Mapping) and receivers):
        raise SettingError("`receivers` must map at least one name to a receiver")
    receivers = receivers or {}
    as_in_the_paper = not receivers and frame is None and estimator is None and code is None
    link = functools.partial(
        Link,
        constellation=constellation,
        pa=pa,
        channel=channel,
        prefix=prefix,
        oversampling=oversampling,
        # The paper decides by distance.
        demapper=(lambda symbols, _: constellation.decide(symbols)) if as_in_the_paper else None,
        estimator=estimator,
    )
    with as_transmitters(designers, afdm, layout, device, estimator) as chains:
        warn_if_unfair(chains)
        links = {
            Curve(designer, name): link(
                chain.transmitter.module, receiver=receiver, frame=frame and chain.frame
            )
            for designer, chain in chains.items()
            for name, receiver in receivers.items() or [(None, None)]
        }
        in_common_frame = (chain.modulator for chain in chains.values() if chain.frame is layout)
        if estimator is not None and any(repr(one) != repr(afdm) for one in in_common_frame):
            warn(
                "a rival gets AFDM's frame as it is, and pilots that suit AFDM need not suit it: "
                "with an estimated channel this comparison is not fair"
            )
        return measure_links(
            _lineup(afdm, links, frame, device),
            snr_db,
            ebno_db=ebno_db,
            code=code,
            target_errors=target_errors,
            max_blocks=max_blocks,
            seed=seed,
            output=output,
            progress=progress,
            distributed=distributed,
        )


def _lineup(
    afdm: Modulator, links: dict[Curve, Link], frame: Frame | None, device: torch.device
) -> Lineup:
    """Return that of links which differ only in their transmitters, pilots and receivers."""
    senders = {curve.designer: link.sender for curve, link in links.items()}
    lineup = Lineup.of_designers(afdm, senders, device)
    common = next(iter(links.values()))
    lineup.links = links
    lineup.plain_settings = settings_of(common, "prefix", "oversampling")
    parts = lineup.components
    parts.append(components.of_amplifier(("pa",), common.sender, device))
    parts.append(components.of_channel(("channel",), common.channel, afdm.n))
    for name in dict.fromkeys(curve.receiver for curve in links):
        if name is not None:
            own = [link for curve, link in links.items() if curve.receiver == name]
            parts.append(components.of_receiving(("receivers", name), own[0].receiver, own, device))
    if frame is not None:
        parts.append(components.of_frame(("frame",), frame))
        own_frames = {name: one.frame for name, one in senders.items() if one.frame is not frame}
        parts += [components.of_frame(("frames", name), own) for name, own in own_frames.items()]
    if common.estimator is not None:
        # A named receiver's probe shows the estimator's work too, so one of those links will do.
        unseen = [link for curve, link in links.items() if curve.receiver is None]
        parts.append(
            components.of_receiving(("estimator",), common.estimator, unseen or [common], device)
        )
    return lineup
