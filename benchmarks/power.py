"""The tables of docs/power.md: ``python -m benchmarks.power [PART ...]``.

``--captures FOLDER`` names a measured amplifier, as for ``benchmarks.measured_amplifier``.
"""

import argparse
import functools
import warnings
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

import torch_afdm as ta
from torch_afdm.evaluation import PowerScores, measure_power
from torch_afdm.evaluation.running.levels import best_level
from torch_afdm.io.captures import read_samples
from torch_afdm.sending.limits import Limits

N, BLOCKS, CODE = 64, 16_384, ta.LDPC(0.75)
WAVEFORMS = {
    "AFDM": functools.partial(ta.AFDM, N),
    "OFDM": functools.partial(ta.AFDM, N, 0, 0),
    "OTFS": functools.partial(ta.OTFS, N, 8),
    "single carrier": functools.partial(ta.SingleCarrier, N),
}


class Case(NamedTuple):
    """One transmitter's hardware and limits, which every waveform shares."""

    pa: ta.Amplifier = ta.predistort(ta.RappPA())
    roll_off: float = 0.11
    occupancy: float = 0.9
    constellation: ta.Constellation = ta.Constellation()

    def modulator(self, waveform: str) -> nn.Module:
        return WAVEFORMS[waveform](roll_off=self.roll_off)

    def at_best_level(self, kind: type[nn.Module], waveform: str, **settings: int) -> nn.Module:
        modulator = self.modulator(waveform)
        limits = Limits.of(45.0, None, self.constellation, self.occupancy)
        where = modulator, self.pa, limits, self.constellation, ta.Frame.of(N), 4, BLOCKS

        def make(level_db: float) -> nn.Module:
            return kind(modulator, level_db=level_db, **settings)

        return make(best_level(make, *where))

    def designed(self, waveform: str, gain_db: float = 0.0, offsets: bool = True) -> nn.Module:
        problem = ta.tune_for_limits(
            self.modulator(waveform),
            self.pa,
            sidelobe_gain_db=None if waveform == "OFDM" else gain_db,  # It has none to keep.
            constellation=self.constellation,
            offsets=offsets,
            occupancy=self.occupancy,
        )
        return ta.PerturbedAFDM(ta.load_predictor(problem))

    def three_ways(self, *waveforms: str) -> dict[str, nn.Module]:
        transmitters = {}
        for name in waveforms:
            transmitters[name] = self.modulator(name)
            transmitters[f"{name}, clipped"] = self.at_best_level(ta.ClipAndFilter, name)
            transmitters[f"{name}, offsets"] = self.designed(name)
        return transmitters

    def measure(self, transmitters: dict[str, nn.Module], **link: object) -> PowerScores:
        shared = {"constellation": self.constellation, "occupancy": self.occupancy, "code": CODE}
        return measure_power(self.modulator("AFDM"), transmitters, self.pa, **shared | link)


def row(case: Case, *more: str) -> dict[str, nn.Module]:
    """Print a row, and its net gains by the mutual information. Return its transmitters."""
    transmitters = case.three_ways("AFDM", "OTFS", "single carrier", *more)
    print(case.measure(transmitters), flush=True)
    uncoded = case.measure(transmitters, code=None).values()
    print("By the mutual information:", *(f"{s.net_gain_db:.2f}" for s in uncoded), flush=True)
    return transmitters


def main_case() -> None:
    """Every waveform in the paper's channel, and then at a Doppler of one subcarrier spacing."""
    case, fast = Case(), ta.JakesChannel(speed_kmh=4047.0)
    transmitters = row(case, "OFDM")
    few = {name: one for name, one in transmitters.items() if "clipped" not in name}
    for bler, blocks in ((0.1, BLOCKS), (0.01, 4 * BLOCKS)):
        print("Doppler of 1")
        print(case.measure(few, channel=fast, bler=bler, blocks=blocks), flush=True)


def other_ways() -> None:
    """Lower sidelobes, rotations, ACE, and clipping with other numbers of passes."""
    case, wall = Case(), Case(roll_off=0.0, occupancy=1.0)
    ways = {f"offsets, sidelobes -{db} dB": case.designed("AFDM", db) for db in (1.5, 3.0)}
    ways["rotations"] = case.designed("AFDM", offsets=False)
    ways["ACE"] = case.at_best_level(ta.ActiveConstellationExtension, "AFDM")
    for name, passes in ((name, k) for name in ("AFDM", "single carrier") for k in (4, 16)):
        ways[f"{name}, {passes} passes"] = case.at_best_level(ta.ClipAndFilter, name, passes=passes)
    print(case.measure(ways), flush=True)
    print(wall.measure({"no pulse, sidelobes -1.5 dB": wall.designed("AFDM", 1.5)}), flush=True)


def measured(folder: Path) -> None:
    captures = (read_samples(folder / f"train_{side}.csv") for side in ("input", "output"))
    pa = ta.MemoryPolynomialPA.fit(*captures)
    row(Case(ta.predistort(pa)))
    warnings.filterwarnings("ignore", "the amplifier is driven")  # by rare blocks
    print(Case(pa).measure({"AFDM, no predistorter": None}))


PARTS = {
    "main": main_case,
    "others": other_ways,
    "brick-wall": lambda: row(Case(roll_off=0.0, occupancy=1.0)),
    "wide": lambda: row(Case(roll_off=0.22, occupancy=0.82)),
    "16qam": lambda: row(Case(constellation=ta.Constellation("16qam"))),
    "64qam": lambda: row(Case(constellation=ta.Constellation("64qam"))),
    "bare": lambda: row(Case(ta.RappPA())),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--captures", type=Path)
    arguments = parser.parse_args()
    torch.set_grad_enabled(False)
    if arguments.captures:
        measured(arguments.captures)
    for part in arguments.parts or (() if arguments.captures else PARTS):
        print(f"\n{part}")
        PARTS[part]()
