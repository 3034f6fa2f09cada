"""What the harnesses return."""

import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_afdm.evaluation.report import document


@dataclass(frozen=True)
class Point:
    """One rate of one designer at one SNR.

    Attributes:
        designer: Its name.
        snr_db: In dB; None for noise alone.
        measure: What was counted.
        rate: ``events / trials``. Where there are no events, quote ``high`` instead.
        low: Lower end of the 95% confidence interval.
        high: Its upper end.
        events: Bit errors, detections or false alarms.
        trials: Bits, targets or cells.
        blocks: The independent draws that they came from.
    """

    designer: str
    snr_db: float | None
    measure: str
    rate: float
    low: float
    high: float
    events: int
    trials: int
    blocks: int


@dataclass(frozen=True)
class Sweep:
    """The points of a BER or CFAR run.

    Attributes:
        kind: ``"ber"`` or ``"cfar"``.
        settings: All that the points depend on, as plain values.
        points: In order of SNR, designer and measure.
        path: The JSON file that holds them, if any.
        reused: At how many SNRs the points came from that file.
        probes: What each stage answered to a fixed input; the file is checked against them.
        unchecked_snr_db: The SNRs whose points came from a file without probes.
    """

    kind: str
    settings: dict[str, Any]
    points: list[Point]
    path: Path | None = None
    reused: int = field(default=0, compare=False)
    probes: dict[str, list[float] | None] = field(default_factory=dict, compare=False)
    unchecked_snr_db: list[float | None] = field(default_factory=list, compare=False)

    def curve(self, designer: str, measure: str | None = None) -> list[Point]:
        """Return a designer's points for one measure; by default ``"ber"`` or ``"pd"``."""
        wanted = designer, measure or ("ber" if self.kind == "ber" else "pd")
        return [point for point in self.points if (point.designer, point.measure) == wanted]

    def as_dict(self) -> dict[str, Any]:
        """Return what the JSON file holds."""
        content = document(
            self.kind, settings=self.settings, points=[asdict(p) for p in self.points]
        )
        if self.points and {point.snr_db for point in self.points} <= set(self.unchecked_snr_db):
            return content | {"format_version": 1}  # Nothing newer has joined them.
        return content | {"probes": self.probes, "unchecked_snr_db": self.unchecked_snr_db}


@dataclass(frozen=True)
class Score:
    """How one designer did on the blocks of a comparison.

    Attributes:
        objective: The mean; 1 for conventional AFDM.
        objective_error: Its standard error.
        papr_db: PAPR that 1% of blocks exceed, at the sample rate.
        papr_4x_db: The same, 4x oversampled.
        sidelobes_db: Mean sidelobe power over the main lobe's, unweighted, for the problem's ACF.
        microseconds: Design time per block, in batches.
        side_information_bits: What the receiver must be told per block.
        agreement: Correlation of theta with the reference designer's; None without either.
        evm_db: Mean error power behind the problem's amplifier; None without one.
        aclr_db: Adjacent-channel leakage ratio; None unless the amplifier runs at 3x or more.
        peaks_db: Each block's PAPR at the sample rate and 4x oversampled, ``[2, blocks]``.
        lobes: Mean power and mean magnitude of lags 1 to n - 1, linear, ``[2, n - 1]``.
        papr_stream_db: As ``papr_4x_db``, but for blocks that are sent at the sample rate with a
            guard of n/4, and interpolated by a radio as one stream.
    """

    objective: float
    objective_error: float
    papr_db: float
    papr_4x_db: float
    sidelobes_db: float
    microseconds: float
    side_information_bits: int
    agreement: float | None
    evm_db: float | None
    aclr_db: float | None
    peaks_db: Tensor
    lobes: Tensor
    papr_stream_db: float = math.nan

    def as_dict(self) -> dict[str, Any]:
        """Return the single numbers."""
        return {name: value for name, value in vars(self).items() if not isinstance(value, Tensor)}
