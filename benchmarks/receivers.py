"""The figures of docs/receivers.md: ``python -m benchmarks.receivers [PART ...]``."""

import itertools
import math
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as entropy

import torch_afdm as ta
from benchmarks.replay_weights import SETTINGS, links
from torch_afdm.evaluation import Sweep, measure_ber

PA, FADING = ta.RappPA(), ta.JakesChannel()
RECEIVERS = {"mmse": ta.MMSEReceiver(), "ep": ta.EPReceiver(), "replay": ta.ReplayReceiver()}
DESIGNERS = {
    "conventional": None,
    "rotations": ta.load_predictor(ta.Problem(ta.AFDM())),
    "offsets": ta.load_predictor(ta.Problem(ta.AFDM(), max_offset=0.22), steps=2),
}
ENDS = {name: RECEIVERS[name] for name in ("mmse", "replay")}


def sweep(snr_db: list[float], blocks: int, **link: object) -> Sweep:
    run = {"pa": PA, "receivers": ENDS, "target_errors": 10**9, "max_blocks": blocks} | link
    return measure_ber(ta.AFDM(), DESIGNERS, snr_db, **run)


def crossings() -> Iterator[str]:
    """The SNR for a BER of 1e-3."""
    for name, snr_db, blocks in (
        ("mmse", [24, 26, 28, 36, 60], 16_384),
        ("ep", [22, 24, 26, 36, 60], 16_384),
        ("replay", [18, 20, 22, 24], 8192),
    ):
        result = sweep(snr_db, blocks, receivers={name: RECEIVERS[name]})
        yield f"{result.pivot()}\n{result.crossings(1e-3)}"


def limits() -> Iterator[str]:
    """Replay with a model of the amplifier that is 1 dB off, and at a low SNR."""

    def misled(received: Tensor, taps: Tensor, noise_var: Tensor, sender: object) -> Tensor:
        return ENDS["replay"](received, taps, noise_var, replace(sender, pa=ta.RappPA(1.0)))

    yield str(sweep([20], 8192, receivers=ENDS | {"replay, 1 dB off": misled}))
    yield str(sweep([10], 512))


def estimation() -> Iterator[str]:
    afdm = ta.AFDM(256)
    for doppler in (0.12, 0.99):
        link = {
            "channel": ta.JakesChannel(speed_kmh=500 * doppler / FADING.max_doppler),
            "frame": ta.Frame.embedded_pilot(afdm, 2, doppler),
        }
        known, estimated = (
            measure_ber(
                afdm,
                {"": None},
                [15, 20],
                estimator=estimator,
                target_errors=10**9,
                max_blocks=1536,
                **link,
            ).points
            for estimator in (None, ta.PilotEstimator(2, doppler))
        )
        for a, b in zip(known, estimated, strict=True):
            yield f"Doppler {doppler}, {a.snr_db:g} dB: {b.rate / a.rate:.2f} times {a.rate:.2e}"


def information_of(link: ta.Link, blocks: int, snr_db: float) -> str:
    """The information in the LLRs in bits, the BER that they predict, and the true one."""
    generator = torch.Generator().manual_seed(104)
    shape = blocks, link.sender.frame.count * link.constellation.bits_per_symbol
    bits = torch.randint(2, shape, generator=generator).double()
    llr = link(bits, snr_db, generator).double()
    predicted, true = torch.sigmoid(-llr.abs()).mean(), ((llr > 0) != bits).double().mean()
    return f"{1 - entropy(llr, bits) / math.log(2):.3f} ({predicted:.1e} for {true:.1e})"


def refining() -> Iterator[str]:
    """Conventional QPSK, with the pilots' estimate alone and with its refinements."""
    frames = {
        "embedded": ta.Frame.embedded_pilot(ta.AFDM(256), 2, FADING.max_doppler),
        "comb": ta.Frame.of(64, range(0, 64, 8)),
    }
    for (name, frame), refinements in itertools.product(frames.items(), (0, 2)):
        estimator = ta.PilotEstimator(2, FADING.max_doppler, refinements)
        link = ta.Link(ta.AFDM(frame.n), channel=FADING, frame=frame, estimator=estimator)
        with warnings.catch_warnings(action="ignore"):  # It warns of the comb.
            cells = [information_of(link, 1500, snr_db) for snr_db in (-10, 0, 10, 20, 30)]
        yield f"{name}, {refinements} refinements, at -10, 0, 10, 20, 30 dB: {', '.join(cells)}"


def information() -> Iterator[str]:
    """Rotations of pi/8 in noise alone. They pass the safe angle of QAM, and meet 8-PSK's."""
    layer = ta.PerturbedAFDM(ta.load_predictor(ta.Problem(ta.AFDM())))
    for points, name in itertools.product(("16qam", "64qam", "8psk"), (None, *RECEIVERS)):
        with warnings.catch_warnings(action="ignore"):  # It warns of the bound.
            link = ta.Link(layer, ta.Constellation(points), receiver=RECEIVERS.get(name))
        cells = [information_of(link, 1000, snr_db) for snr_db in (20, 25, 30, 40, 60)]
        yield f"{points}, {name or 'informed'}, at 20, 25, 30, 40, 60 dB: {', '.join(cells)}"


def honesty() -> Iterator[str]:
    """By how much the best scale lowers the cross-entropy."""
    for max_offset, name in itertools.product((None, 0.22), (None, *RECEIVERS)):
        layer = ta.PerturbedAFDM(ta.load_predictor(ta.Problem(ta.AFDM(), max_offset=max_offset)))
        link, gains = ta.Link(layer, pa=PA, channel=FADING, receiver=RECEIVERS.get(name)), []
        for snr_db, blocks in ((10.0, 400), (15.0, 600), (20.0, 1500), (25.0, 4000)):
            generator = torch.Generator().manual_seed(101)
            bits = torch.randint(2, (blocks, 128), generator=generator).double()
            llr = link(bits, snr_db, generator).double()
            best = min(entropy(scale * llr, bits) for scale in torch.logspace(-1, 0.5, 31))
            gains.append(f"{1 - best / entropy(llr, bits):.1%}")
        kind = "offsets" if max_offset else "rotations"
        yield f"{kind}, {name or 'default'} at 10, 15, 20 and 25 dB: {', '.join(gains)}"


def against_mmse() -> Iterator[str]:
    """Replay's cross-entropy over MMSE's, at sizes, SNRs and draws that its fit did not see."""
    for n, name in itertools.product((16, 32, 128), SETTINGS):
        ratios = {}
        for label, link, snrs in links(n, name):
            for snr_db in (0.0, *(snr + 1.5 for snr in snrs[:-1])):
                shape, entropies = (2**14 // n, n * link.constellation.bits_per_symbol), []
                for link.receiver in ENDS.values():
                    generator = torch.Generator().manual_seed(103)
                    bits = torch.randint(2, shape, generator=generator).double()
                    entropies.append(entropy(link(bits, snr_db, generator).double(), bits))
                if entropies[0] * bits.numel() > 50:  # Fewer errors than that say nothing.
                    ratios[f"{label}, {snr_db:g} dB"] = float(entropies[1] / entropies[0])
        worst = max(ratios, key=ratios.get)
        yield f"n = {n}, {name}: at most {ratios[worst]:.3f} of {len(ratios)} cases, for {worst}"


def peers() -> Iterator[str]:
    from sionna.phy.mimo import EPDetector

    def draw(link: ta.Link, blocks: int, snr_db: float) -> tuple[Tensor, ...]:
        generator = torch.Generator().manual_seed(102)
        bits = torch.randint(2, (blocks, 2 * link.afdm.n), generator=generator)
        matrix = ta.channel_matrix(link.afdm, paths := FADING((blocks,), generator)).cfloat()
        received = ta.awgn(
            (matrix @ link.send(bits)[..., None])[..., 0], 10 ** (-snr_db / 10), generator
        )
        return bits, matrix, received, ((link.receive(received, snr_db, paths) > 0) != bits).sum()

    link = ta.Link(ta.AFDM(), receiver=RECEIVERS["ep"])
    for snr_db in (10.0, 15.0):
        bits, matrix, received, ours = draw(link, 1500, snr_db)
        identity = torch.eye(64).cfloat()
        theirs = EPDetector("bit", 2)(
            received, matrix @ link.afdm(identity).T, 10 ** (-snr_db / 10) * identity
        )
        errors = ((theirs.flatten(-2) > 0) != bits).sum()
        yield f"EP at {snr_db:g} dB: {ours} errors, and Sionna's {errors}"
    link = ta.Link(
        ta.PerturbedAFDM(ta.NMLSSPG(ta.Problem(ta.AFDM(8)))), pa=PA, receiver=RECEIVERS["replay"]
    )
    words = torch.tensor(list(itertools.product([0, 1], repeat=16)))
    book = link.send(words).T
    for snr_db in (15.0, 20.0):
        bits, matrix, received, ours = draw(link, 1500, snr_db)
        best = [
            torch.view_as_real(h @ book - r[:, None]).square().sum(0).sum(-1).argmin()
            for h, r in zip(matrix, received, strict=True)
        ]
        errors = (words[torch.stack(best)] != bits).sum()
        yield f"n = 8 at {snr_db:g} dB: replay {ours} errors, and exhaustive {errors}"


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    every = crossings, limits, estimation, refining, information, honesty, against_mmse, peers
    parts = {part.__name__: part for part in every}
    for part in sys.argv[1:] or parts:
        for text in parts[part]():
            print(text, flush=True)
