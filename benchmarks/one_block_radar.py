"""The figures of docs/radar.md: ``python -m benchmarks.one_block_radar``."""

from collections.abc import Iterator

import torch

import torch_afdm as ta
from torch_afdm.evaluation import Scene, compare, measure_cfar

AFDM, OFDM = ta.AFDM(), ta.AFDM(64, 0, 0)
RATES = [1e-4, 3e-4, 1e-3, 3e-3, 1e-2]
AT_REST = ta.Problem(AFDM, papr_weight=0.0)
ZONE = AT_REST.replace(
    lag_weights=(torch.arange(1, 64) <= 8).double(), dopplers=[-1, -0.5, 0, 0.5, 1]
)
BOUNDS = {"zone": None, "zone, offsets of 0.22": 0.22, "zone, offsets of 0.35": 0.35}


def for_zone(afdm: ta.AFDM, max_offset: float | None) -> ta.PerturbedAFDM:
    problem = ZONE.replace(afdm=afdm, max_offset=max_offset)
    return ta.PerturbedAFDM(ta.load_predictor(problem, "no_moves", steps=16))


DESIGNERS = {
    "conventional": None,
    "at rest": ta.load_predictor(AT_REST, "no_moves", steps=16),
    **{name: for_zone(AFDM, bound) for name, bound in BOUNDS.items()},
    "ofdm": OFDM,
    "ofdm, zone, offsets of 0.22": for_zone(OFDM, 0.22),
}


def zone() -> Iterator[str]:
    for name, score in compare(ZONE, DESIGNERS, blocks=4000).items():
        yield f"{name}: {score.zone_db:.2f} dB in the zone"


def reciprocal() -> Iterator[str]:
    """The SNR that the filter loses is the rise of its noise, since the peak stays."""
    generator = torch.Generator().manual_seed(100)
    x = ta.Constellation().sample(4000, 64, generator=generator)
    noise = ta.awgn(torch.zeros_like(x), 1.0, generator)
    for name in ("conventional", "at rest"):
        s = ta.PerturbedAFDM(DESIGNERS[name], AFDM)(x)
        for regularisation in (0.1, 0.01, 0.001):
            heard, own = (
                ta.range_doppler(r, s, [0], regularisation=regularisation).abs().square()
                for r in (noise, s)
            )
            loss, lobes = (10 * v.mean().log10() for v in (heard / 64, own[..., 1:] / 64**2))
            yield f"{name}, {regularisation}: loses {loss:.1f} dB, sidelobes {lobes:.1f} dB"


def masking() -> Iterator[str]:
    """The strong target is always found, so ``pd_all`` is the weak one's Pd."""
    scene = Scene([20, 24], [1.0, 0.1], [0.0, 0.75], training=6, detector="os")
    run = {"pa": ta.RappPA(), "oversampling": 4, "max_blocks": 6000, "target_errors": 400}
    sweep = measure_cfar(AFDM, DESIGNERS, [20], scene=scene, measured_pfa=RATES, **run)
    sweep.save("results/weak_target")
    yield str(sweep)


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    for part in (zone, reciprocal, masking):
        for text in part():
            print(text, flush=True)
