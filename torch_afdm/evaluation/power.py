"""The harness of power: what each transmitter gets from an amplifier, and keeps after the link."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

import torch_afdm.arguments.check as check
from torch_afdm.amplifiers.backoff import at_backoff
from torch_afdm.amplifiers.output import amplify, equalized, steady_state
from torch_afdm.amplifiers.response import equalizer_of
from torch_afdm.arguments.errors import SettingError
from torch_afdm.arguments.warning import warn
from torch_afdm.channels.jakes import JakesChannel
from torch_afdm.design.problem import Problem
from torch_afdm.link.code import LDPC, Codec
from torch_afdm.link.link import Link
from torch_afdm.link.receivers.mmse import MMSEReceiver
from torch_afdm.link.roles import Channel, Receiver
from torch_afdm.numerics.jackknife import standard_error
from torch_afdm.numerics.seeds import stream
from torch_afdm.parts.fingerprints import describe
from torch_afdm.parts.roles import Amplifier, Modulator
from torch_afdm.sending.adapter import Adapter
from torch_afdm.sending.chain import Chain
from torch_afdm.sending.limits import Drive, Limits, least_backoff
from torch_afdm.sending.trains import train_blocks_of, whole_trains
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.channel_plan import ChannelPlan
from torch_afdm.waveform.constellation import Constellation
from torch_afdm.waveform.frame import Frame, check_frame
from torch_afdm.waveform.metrics import decibels
from torch_afdm.waveform.pulses import roll_off_of
from torch_afdm.waveform.spectral import decimate, fft, power
from .measures.delivery import ByCode, ByInformation, blocks_for
from .measures.zone import zone_db, zone_lobes
from .results.base import saved
from .results.outputs import claimed_output
from .results.powers import PowerScore, PowerScores
from .running.transmitters import Designers, as_transmitters, check_designers
from .running.work import check_work

MAX_SYMBOLS = 2**25
_PAPER_CHANNEL = JakesChannel()
# Student's t at 95%, for the jackknife's 16 groups.
_COVERAGE = 2.13
# Of the blocks, one in so many goes through the link, and into the spectrum.
_THINNING = 8
_FEWEST_BLOCKS = 16 * _THINNING
# The failed codewords that an SNR rests on: at least, and unless the blocks are given.
_LEAST_FAILURES, _USUAL_FAILURES = 10, 100


class _Operation(NamedTuple):
    backoff_db: float
    drive: Drive
    snr_db: Tensor  # useful power over N0, as the drive's fields
    amplified: Tensor
    sidelobes_db: float
    information: float


def measure_power(
    afdm: Modulator,
    designers: Designers,
    pa: Amplifier,
    *,
    aclr_db: float = 45.0,
    evm: float | None = None,
    constellation: Constellation | None = None,
    oversampling: int = 4,
    information: float = 0.75,
    receiver: Receiver | None = None,
    channel: Channel | None = _PAPER_CHANNEL,
    frame: Frame | None = None,
    blocks: int | None = None,
    seed: int = 0,
    output: str | Path | None = None,
    progress: bool = True,
    device: str | torch.device = "cpu",
    acf: str = "periodic",
    lag_weights: Tensor | None = None,
    dopplers: Sequence[float] | Tensor | None = None,
    occupancy: float | None = None,
    code: LDPC | None = None,
    bler: float = 0.1,
) -> PowerScores:
    """Drive an amplifier as hard as the limits allow, with each transmitter on the same bits.

    Gains and losses are over the plain modulator, which is measured whether it is listed or not.
    Its blocks have data on any reserved subcarriers, as have those of each of our transmitters that
    does not fill them. All must deliver the same message. So one that has fewer subcarriers for
    data, or must also carry side information, needs more information from each of its bits, or a
    higher code rate.

    Args:
        afdm: The modulator.
        designers: By name, as for :func:`measure_ber`.
        pa: The amplifier, whose back-off is searched.
        aclr_db: The least ACLR, with powers summed over the blocks, on the worse side.
        evm: The largest RMS EVM, linear: of the data, against the unperturbed symbols, behind an
            equalizer for the amplifier. None takes 3GPP's for the constellation, 0.175 for QPSK.
        constellation: QPSK by default.
        oversampling: The amplifier's rate over the sample rate, at least 3.
        information: Without a code, the bitwise mutual information, in bits, whose SNR is
            compared: that of the plain modulator.
        receiver: :class:`~torch_afdm.MMSEReceiver` by default. It knows the channel, and with it
            the amplifier's frequency response.
        channel: As for :func:`measure_ber`.
        frame: As for :func:`measure_ber`.
        blocks: How many; a million symbols' worth by default. An eighth go through the link.
            With a code all do, and by default as many more as 100 failed codewords need.
        seed: Of the bits, the channels and the noise.
        output: A name to :meth:`Result.save` the scores under.
        progress: Show a bar on a terminal.
        device: Where to compute.
        acf: Of the sidelobes that are reported, as for :class:`~torch_afdm.Problem`.
        lag_weights: Likewise.
        dopplers: Likewise.
        occupancy: The sample rate over the spacing of the channels, for every transmitter. None
            takes ``1 / (1 + roll_off)`` of ``afdm``, at which its pulses touch.
        code: With one, the SNRs are compared at a block error rate. Its rate is the plain
            modulator's.
        bler: That block error rate.
    """
    constellation = constellation or Constellation()
    layout = check_frame(frame, afdm.n)
    receiver = MMSEReceiver() if receiver is None else receiver
    check.integer("oversampling", oversampling, 3, 64)
    plan = ChannelPlan.of(afdm.n, oversampling, roll_off_of(afdm), occupancy).checked()
    limits = Limits.of(aclr_db, evm, constellation, plan.occupancy)
    check.fraction("information", information)
    check.fraction("bler", bler)
    given_blocks, blocks = blocks, usual_blocks(afdm.n) if blocks is None else blocks
    check.integer("blocks", blocks, _FEWEST_BLOCKS, MAX_SYMBOLS // afdm.n)
    # Only its zone counts. A weight on the peaks alone keeps it from warning of the prefix.
    zone = Problem(
        AFDM(afdm.n), papr_weight=1.0, acf=acf, lag_weights=lag_weights, dopplers=dopplers
    )
    check_work(blocks, zone)
    check_designers(designers)
    length = train_blocks_of(*designers.values())
    blocks = whole_trains(blocks, length)
    few = whole_trains(blocks // _THINNING, length)
    symbols, width = layout.count + int(layout.reserved.sum()), constellation.bits_per_symbol
    generator = stream("power", check.integer("seed", seed, 0))
    bits = torch.randint(2, (blocks, symbols * width), generator=generator)
    bits = bits.to(device := check.device(device))
    message: ByInformation | ByCode
    if code is None:
        message = ByInformation(information, bits[:few], seed)
    else:
        codec = Codec(code, symbols, width, device)
        message = ByCode(codec, bler, coded_blocks(afdm.n, code, bler, given_blocks), seed)

    def link(chain: Chain, softer: Amplifier) -> Link:
        roll_off = roll_off_of(chain.modulator)
        if (gains := equalizer_of(softer, afdm.n, oversampling, roll_off)) is not None:
            softer = functools.partial(_equalized, softer, gains.repeat(oversampling))
        return Link(
            chain.transmitter.module,
            constellation,
            pa=softer,
            channel=channel,
            oversampling=oversampling,
            receiver=receiver,
            frame=frame and chain.frame,
        )

    def operate(name: str, chain: Chain) -> _Operation | None:
        own = bits[:, : chain.frame.count * width]
        sent = chain.send(chain.frame.fill(constellation.map(own)))
        if (found := least_backoff(pa, sent, oversampling, limits)) is None:
            return None
        backoff_db, drive = found
        softer = at_backoff(pa, backoff_db)
        snr_db, needed = message.need_of(link(chain, softer))
        if code is not None and snr_db[0] == math.inf:
            warn(f"{name} reaches a `bler` of {bler:g} at no SNR, with a code rate of {needed:.3g}")
        snr_db = snr_db + drive.power_db[0] + backoff_db
        pulse = oversampling, roll_off_of(chain.modulator)
        amplified = amplify(softer, sent.clean[:few], *pulse)
        lobes = zone_lobes(decimate(amplified, *pulse), acf, zone.dopplers).mean(0)
        sidelobes_db = zone_db(lobes, zone.lag_weights)
        return _Operation(backoff_db, drive, snr_db, amplified, sidelobes_db, needed)

    with (
        claimed_output(output, "power"),
        as_transmitters(designers, afdm, layout, device, receiver, full_rate=True) as layers,
    ):
        reference = operate(
            "the plain modulator", Chain(Adapter.of(afdm), layout.without_reserved())
        )
        scores = PowerScores()
        for name in tqdm(layers, "power", leave=False, disable=None if progress else True):
            operation = reference if designers[name] is None else operate(name, layers[name])
            if operation is None:
                warn(f"{name} meets the limits at no back-off")
            scores[name] = _score(operation, reference, oversampling) if operation else PowerScore()
        stages = {"pa": pa, "receiver": receiver, "channel": channel, "frame": frame}
        scores.settings = {
            "afdm": repr(afdm),
            "designers": {name: describe(part) for name, part in designers.items()},
            **{name: describe(part) for name, part in stages.items()},
            "aclr_db": limits.aclr_db,
            "evm": limits.evm,
            **({"occupancy": plan.occupancy} if plan.occupancy != 1 else {}),
            "constellation": constellation.name,
            "oversampling": oversampling,
            **message.settings(),
            "blocks": blocks,
            "seed": seed,
            "acf": acf,
            "lag_weights": None if zone.lag_weights is None else zone.lag_weights.tolist(),
            "dopplers": zone.dopplers and list(zone.dopplers),
        }
        return saved(scores, output)


def _equalized(pa: Amplifier, gains: Tensor, fine: Tensor) -> Tensor:
    """Amplify periodic samples, and apply a gain to each of their frequencies."""
    return equalized(steady_state(pa, fine), gains)


def usual_blocks(n: int) -> int:
    """Return how many blocks are measured unless a number is given."""
    return max(_FEWEST_BLOCKS, 2**20 // n)


def coded_blocks(n: int, code: LDPC, bler: float, blocks: int | None) -> int:
    """Return how many go through a coded link: those that are given, if enough of them fail."""
    check.fraction("bler", bler)
    if blocks is not None:
        if blocks < (least := blocks_for(_LEAST_FAILURES, bler, code.blocks)):
            raise SettingError(
                f"`blocks` is {blocks:,}, but a `bler` of {bler:g} needs at least {least:,}"
            )
        return blocks
    if (blocks := blocks_for(_USUAL_FAILURES, bler, code.blocks)) > MAX_SYMBOLS // n:
        raise SettingError(
            f"a `bler` of {bler:g} needs {blocks:,} blocks, but the limit is {MAX_SYMBOLS // n:,}: "
            "give fewer `blocks`, or take the SNRs from the crossings of a sweep"
        )
    return max(blocks, usual_blocks(n))


def rough_blocks(n: int, code: LDPC | None, bler: float, blocks: int | None) -> int:
    """Return a quarter of the blocks that are measured, or the fewest that the harness takes."""
    if code is None:
        return max(_FEWEST_BLOCKS, (blocks or usual_blocks(n)) // 4)
    least = blocks_for(_LEAST_FAILURES, bler, code.blocks)
    return max(_FEWEST_BLOCKS, least, coded_blocks(n, code, bler, blocks) // 4)


def _score(own: _Operation, reference: _Operation | None, oversampling: int) -> PowerScore:
    """The differences are taken group by group, since both saw the same draws."""
    unknown = torch.full_like(own.snr_db, math.nan)
    gain = own.drive.power_db - (reference.drive.power_db if reference else unknown)
    loss = own.snr_db - (reference.snr_db if reference else unknown)
    errors = (_COVERAGE * float(standard_error(v)) for v in (own.drive.power_db, gain, loss))
    power_error, gain_error, loss_error = errors
    spectrum = power(fft(own.amplified)).mean(0).cpu()
    spectrum = decibels(spectrum * oversampling**-1 / spectrum.mean()).roll(len(spectrum) // 2)
    return PowerScore(
        backoff_db=own.backoff_db,
        power_db=float(own.drive.power_db[0]),
        power_error_db=power_error,
        gain_db=float(gain[0]),
        gain_error_db=gain_error,
        evm=float(own.drive.evm[0]),
        aclr_db=float(own.drive.aclr_db[0]),
        sidelobes_db=own.sidelobes_db,
        snr_db=float(own.snr_db[0]),
        snr_loss_db=float(loss[0]),
        net_gain_db=float(gain[0] - loss[0]),
        net_gain_error_db=math.hypot(gain_error, loss_error),
        information=own.information,
        spectrum_db=tuple(spectrum.double().round(decimals=2).tolist()),
    )
