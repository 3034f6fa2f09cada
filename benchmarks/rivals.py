"""The classical rivals, reserved subcarriers, and estimated channels.

``python -m benchmarks.rivals [methods reserved estimated coded]``
"""

import copy
import functools
import math
import sys

import torch
from torch import nn

import torch_afdm as ta
from benchmarks.timing import hardware, race, ratio
from torch_afdm.evaluation import compare, measure_links
from torch_afdm.evaluation.measures.delivery import needed_snr
from torch_afdm.evaluation.results.tables import table
from torch_afdm.numerics.seeds import stream

AFDM, FULL = ta.AFDM(), ta.Frame.of(64)
RESERVING = ta.Frame.of(64, reserved=[3, 7, 16, 29, 34, 45, 52, 62])
PEAKS = ta.Problem(AFDM, papr_weight=1.0, oversampling=4)
BLOCKS = 20_000


def snr_db(transmitter: nn.Module, frame: ta.Frame, side_bits: int) -> float:
    """Return the transmitted power over N0 that delivers 96 bits in each block of QPSK."""
    link = ta.Link(transmitter, channel=ta.JakesChannel(), receiver=ta.MMSEReceiver(), frame=frame)
    bits = torch.randint(2, (4096, 2 * frame.count), generator=stream("rivals table"))
    nominal = float(needed_snr(link, bits, (96 + side_bits) / bits.shape[-1], 0)[0])
    return nominal + 10 * math.log10(link.send(bits).abs().square().mean())


def learned(steps: int = 16, **settings: object) -> nn.Module:
    return ta.PerturbedAFDM(ta.load_predictor(PEAKS.replace(**settings), steps=steps))


def times(transmitter: nn.Module, frame: ta.Frame) -> str:
    """Return the time per block in torch, as the rivals run; and compiled, if it can be."""
    x = frame.fill(ta.Constellation().sample(512, frame.count, generator=stream("rivals' times")))
    forms = {"usual": transmitter}
    if hasattr(getattr(transmitter, "designer", None), "backend"):
        forms = {"torch": copy.deepcopy(transmitter)} | forms
        forms["torch"].designer.backend = "torch"
    seconds = race({name: functools.partial(form, x) for name, form in forms.items()}, 7)
    return "; ".join(f"{ratio(seconds, name, 'F') / len(x):.0f}" for name in forms)


def methods() -> str:
    reserved = {"reserved": RESERVING.reserved}
    selections = {
        "SLM, 16": ta.SelectedMapping(AFDM, 16, 4),
        "SLM, 256": ta.SelectedMapping(AFDM, 256, 4),
        "SLM, 256, lambda 0.5": ta.SelectedMapping(
            AFDM, 256, problem=PEAKS.replace(papr_weight=0.5)
        ),
        "PTS, 4 groups": ta.PartialTransmitSequences(AFDM, 4, 4),
        "GPS, 8 groups": ta.GPS(AFDM, 8, 4),
        "per-slot, 16": ta.PerSlot(AFDM, 16, 4),
    }
    at_full_rate = {
        "conventional": AFDM,
        "single carrier": ta.SingleCarrier(),
        **{name: ta.PerturbedAFDM(one) for name, one in selections.items()},
        "mu-law, 16": ta.MuLawCompanding(AFDM, 16.0, 4),
        "clipping, 6 dB": ta.ClipAndFilter(AFDM, 6.0),
        "clipping, 4 dB": ta.ClipAndFilter(AFDM, 4.0),
        "ACE, 5 dB": ta.ActiveConstellationExtension(AFDM, level_db=5.0),
        "rotations": learned(12),
        "offsets of 0.125": learned(4, max_offset=0.125),
        "offsets of 0.22": learned(4, max_offset=0.22),
        "offsets of 0.22, lambda 0.5": learned(4, max_offset=0.22, papr_weight=0.5),
    }
    reserving = {
        "tone reservation": ta.PerturbedAFDM(ta.ToneReservation(PEAKS.replace(**reserved), 6.3)),
        "reserved": learned(**reserved),
        "reserved, lambda 0.5": learned(papr_weight=0.5, **reserved),
        "reserved, offsets of 0.125": learned(max_offset=0.125, **reserved),
    }
    rows, plain = [], snr_db(AFDM, FULL, 0)
    for frame, named in ((FULL, at_full_rate), (RESERVING, reserving)):
        for name, score in compare(PEAKS, named, frame=frame, blocks=BLOCKS).items():
            lost = snr_db(named[name], frame, score.side_information_bits) - plain
            figures = score.papr_4x_db, score.sidelobes_db, frame.count / 64, lost
            cells = (f"{value:.2f}" for value in figures)
            rows.append([name, str(score.side_information_bits), *cells, times(named[name], frame)])
    header = ["method", "side bits", "PAPR 4x dB", "sidelobes dB", "rate", "SNR lost dB", "F"]
    return f"{table(header, rows)}\n{hardware()}"


def reserved() -> str:
    rows = []
    for weight, rate in ((1.0, 4), (0.5, 1)):
        for bound in (0.0, 0.125):
            task = ta.Problem(AFDM, papr_weight=weight, oversampling=rate, max_offset=bound)
            task = task.replace(reserved=RESERVING.reserved)
            designers = {f"{k} steps": ta.load_predictor(task, steps=k) for k in (2, 4, 16)}
            designers |= {"solver:80": ta.NMLSSPG(task, 80), "none": None}
            for name, score in compare(task, designers, blocks=2 * BLOCKS).items():
                peak = score.papr_4x_db if rate > 1 else score.papr_db
                cells = (f"{v:.3f}" for v in (score.objective, peak, score.sidelobes_db))
                rows.append([f"lambda {weight:g}, EVM {bound:g}, {name}", *cells])
    return table(["design", "J", "PAPR dB", "sidelobes dB"], rows)


def estimated_links(afdm: ta.AFDM, channel: ta.JakesChannel, *bins: int) -> dict[str, ta.Link]:
    """Return each waveform with its own pilots: with a known channel, and with an estimated one."""
    estimator = ta.PilotEstimator(channel.max_delay, channel.max_doppler)
    common = ta.Frame.embedded_pilot(afdm, channel.max_delay, channel.max_doppler)
    pulse = {"roll_off": afdm.roll_off}
    waveforms = {
        "AFDM": afdm,
        "OFDM": ta.AFDM(afdm.n, 0, 0, **pulse),
        "single carrier": ta.SingleCarrier(afdm.n, **pulse),
        **{f"OTFS, {count} bins": ta.OTFS(afdm.n, count, **pulse) for count in bins},
    }
    links = {}
    for name, modulator in waveforms.items():
        frame = common if modulator is afdm else estimator.frame_for(modulator, common)
        print(name, frame)
        links[f"{name}, known"] = ta.Link(modulator, channel=channel, frame=frame)
        links[name] = ta.Link(modulator, channel=channel, frame=frame, estimator=estimator)
    return links


def estimated() -> str:
    links = estimated_links(ta.AFDM(256), ta.JakesChannel(), 16)
    return measure_links(links, [15], max_blocks=4096, target_errors=10**9).table()


def coded() -> str:
    afdm = ta.AFDM(256, 2 / 512, roll_off=0.11)
    links = estimated_links(afdm, ta.JakesChannel.profile("tdl-c", 256, 100e-9), 2, 4)
    run = {"code": ta.LDPC(0.5), "max_blocks": 2048, "target_errors": 10**9}
    return measure_links(links, [8, 14], **run).table()


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    parts = {part.__name__: part for part in (methods, reserved, estimated, coded)}
    for name in sys.argv[1:] or parts:
        print(parts[name](), end="\n\n", flush=True)
