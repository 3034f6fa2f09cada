"""The SNR at which a measured curve crosses a rate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # It loads its interpolation, which is slow to import, when that is first used.
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import logit

from torch_afdm.arguments.warning import warn
from .files import Row
from .latex import to_latex
from .measurements import Measurement, place_of
from .points import Point
from .tables import Table, table_of

# Beyond this change in the log-odds, a straight line through two points says too little.
_WIDE_STEP = math.log(10)
_COLUMNS = {
    "designer": ("designer", ""),
    "receiver": ("receiver", ""),
    "target_pfa": ("set for Pfa", "g"),
    "measure": ("measure", ""),
    "rate": ("rate", "g"),
    "ebno_db": ("Eb/N0 dB", ""),
    "snr_db": ("SNR dB", ""),
    "interval": ("95% interval of the SNR", ""),
}


@dataclass(frozen=True)
class Crossing:
    """Where one curve first reaches a rate.

    Attributes:
        designer: Its name, or that of the link.
        measure: What was counted.
        rate: The one that was asked for.
        snr_db: In dB. It is NaN unless two points enclose the rate, and neither is at 0 or 1.
        low_db: Lower end of its 95% interval; minus infinity if it lies before the first point.
        high_db: Its upper end; infinity if it lies beyond the last.
        ebno_db: The same SNR per bit, in dB, if the sweep was asked for in those terms.
        receiver: Its name, if the sweep was given any.
        target_pfa: The measured false-alarm rate that the threshold was set for, if it was.
    """

    designer: str
    measure: str
    rate: float
    snr_db: float
    low_db: float
    high_db: float
    ebno_db: float | None = None
    receiver: str | None = None
    target_pfa: float | None = None

    def measurement(self) -> Measurement:
        """Return it for a pivot: as an Eb/N0, if the sweep was asked for in those terms.

        :meta private:
        """
        place = place_of(self) | {"measure": f"{self.measure} of {self.rate:g}"}
        if self.ebno_db is None:
            return Measurement(place, "snr_db", self.snr_db, self.low_db, self.high_db)
        ends = (end + self.ebno_db - self.snr_db for end in (self.low_db, self.high_db))
        return Measurement(place, "ebno_db", self.ebno_db, *ends)


class Crossings(list[Crossing]):
    """A list that prints as a table."""

    def latex(self) -> str:
        """Return the table as a LaTeX ``tabular``."""
        return to_latex(self._table())

    def __str__(self) -> str:
        return str(self._table())

    def _table(self) -> Table:
        return table_of([vars(crossing) | _cells(crossing) for crossing in self], _COLUMNS)


class _Curve(NamedTuple):
    """Log-odds over those of the wanted rate, with the sign that makes them fall with the SNR."""

    snr_db: NDArray
    rate: NDArray
    low: NDArray
    high: NDArray


def crossing_of(points: Sequence[Point], rate: float) -> Crossing:
    """Return the crossing of one curve's points, which are in order of their SNR."""
    first = points[0]
    snr_db, *rates = np.array([(p.snr_db, p.rate, p.low, p.high) for p in points], float).T
    middle, low, high = (logit(values) - logit(rate) for values in rates)
    if first.measure.startswith("pd"):
        middle, low, high = -middle, -high, -low
    name = f"the {first.measure} of {first.designer}"
    if first.receiver:
        name += f" with {first.receiver}"
    curve = _Curve(snr_db, middle, low, high)
    found, low_db, high_db = _estimate(curve, f"{name} reaches {rate:g}")
    return Crossing(
        first.designer,
        first.measure,
        rate,
        found,
        low_db,
        high_db,
        ebno_db=None if first.ebno_db is None else float(first.ebno_db + found - snr_db[0]),
        receiver=first.receiver,
        target_pfa=first.target_pfa,
    )


def _estimate(curve: _Curve, event: str) -> tuple[float, float, float]:
    """Return the SNR of a curve's first zero, and the ends of its interval."""
    low_db = _straight_zero(curve.snr_db, curve.low, share=0.0)
    high_db = _straight_zero(curve.snr_db, curve.high, share=1.0)
    if curve.rate[0] == 0:
        return float(curve.snr_db[0]), low_db, high_db
    if not math.isfinite(straight := _straight_zero(curve.snr_db, curve.rate, share=0.0)):
        return math.nan, low_db, high_db
    after = int(np.argmax(curve.rate <= 0))
    left, right = curve.snr_db[after - 1 : after + 1].tolist()
    step, usable = curve.rate[after - 1] - curve.rate[after], np.isfinite(curve.rate)
    if step == math.inf or (step > _WIDE_STEP and usable.sum() < 3):
        warn(f"{event} between SNRs of {left:g} and {right:g} dB: measure there to tell where")
        guess = straight if step < math.inf else math.nan
        return guess, min(low_db, left), max(high_db, right)
    cubic = scipy.interpolate.PchipInterpolator(curve.snr_db[usable], curve.rate[usable])
    found = right if cubic(right) >= 0 else brentq(cubic, left, right)
    # The interval moves with the bend, and grows by as much on each side.
    bend = found - straight
    return found, low_db + bend - abs(bend), high_db + bend + abs(bend)


def _straight_zero(snr_db: NDArray, values: NDArray, share: float) -> float:
    """Return where straight lines first reach zero, or an infinity if that is beyond the points.

    Next to an infinite value, it is that ``share`` of the way between the two points.
    """
    if values[0] <= 0:
        return -math.inf
    if (values > 0).all():
        return math.inf
    after = int(np.argmax(values <= 0))
    if (step := values[after - 1] - values[after]) < math.inf:
        share = values[after - 1] / step
    return float(snr_db[after - 1] + share * (snr_db[after] - snr_db[after - 1]))


def _cells(crossing: Crossing) -> Row:
    def text(value: float | None) -> str | None:
        return None if value is None else "unknown" if math.isnan(value) else f"{value:.2f}"

    low, high = crossing.low_db, crossing.high_db
    if low == math.inf or high == -math.inf:
        interval = "beyond the last point" if low > 0 else "before the first point"
    else:
        interval = f"{low:.2f} to {high:.2f}"
    return {
        "snr_db": text(crossing.snr_db),
        "ebno_db": text(crossing.ebno_db),
        "interval": interval,
    }
