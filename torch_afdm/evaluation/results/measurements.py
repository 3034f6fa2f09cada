"""A result as single figures, each with its place. Pivots and studies are made of them."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from .curves import RATES, SIDELOBES
from .files import Row
from .tables import rate_text

# The title and the format of each measure that is no rate, and of each axis that we know.
_QUANTITIES = {
    "snr_db": ("SNR (dB)", ".2f"),
    "ebno_db": ("Eb/N0 (dB)", ".2f"),
    "ber_snr_db": ("SNR of the link (dB)", "g"),
    "pd_snr_db": ("SNR of the echo (dB)", "g"),
    "target_pfa": ("set for Pfa", "g"),
    "objective": ("Objective J", "#.3g"),
    "papr_db": ("PAPR at CCDF 1e-2 (dB)", ".2f"),
    "papr_4x_db": ("PAPR at CCDF 1e-2, 4x oversampled (dB)", ".2f"),
    "papr_stream_db": ("PAPR of the stream at CCDF 1e-2 (dB)", ".2f"),
    "sidelobes_db": (SIDELOBES, ".2f"),
    "zone_db": ("Sidelobes in the zone (dB)", ".2f"),
    "microseconds": ("Time per block (\u00b5s)", ".2f"),
    "side_information_bits": ("Side information (bits)", "g"),
    "agreement": ("Correlation with the solver", ".2f"),
    "evm": ("EVM", ".3f"),
    "evm_db": ("EVM (dB)", ".2f"),
    "equalized_evm_db": ("Equalized EVM (dB)", ".2f"),
    "aclr_db": ("ACLR (dB)", ".2f"),
    "backoff_db": ("Back-off (dB)", ".2f"),
    "power_db": ("Useful power (dB)", ".2f"),
    "gain_db": ("Power gain (dB)", ".2f"),
    "snr_loss_db": ("SNR lost (dB)", ".2f"),
    "net_gain_db": ("Net gain (dB)", ".2f"),
    "nmse_db": ("NMSE of the channel (dB)", ".1f"),
    "range_rmse_m": ("RMSE of the range (m)", ".3g"),
    "speed_rmse_mps": ("RMSE of the speed (m/s)", ".3g"),
}
_INTERVAL = re.compile(r".+_(low|high|error|error_db)")
_COVERAGE = 1.96  # standard errors, for 95%


class Measurement(NamedTuple):
    """One measure at one place: for a designer, and any receiver, SNR or values of a study."""

    place: Row
    measure: str
    value: float
    low: float = math.nan  # the ends of its 95% interval, if it has one
    high: float = math.nan

    def text(self) -> str:
        """Return the value for a table."""
        if not math.isfinite(self.value):
            return "none"
        if rate := rate_of(self.measure):
            return rate_text(rate, self.value, self.high if self.high > 0 else None)
        return format(self.value, _QUANTITIES.get(self.measure.partition(":")[0], ("", ".4g"))[1])


def place_of(figure: object) -> Row:
    """Return the names of the curve that a point, a target's score or a crossing belongs to."""
    fields = vars(figure)
    return {
        k: fields[k] for k in ("designer", "receiver", "target_pfa") if fields.get(k) is not None
    }


def measurements_of(rows: Iterable[Row]) -> Iterator[Measurement]:
    """Yield each number in rows that hold a designer's measures side by side."""
    for row in rows:
        numbers = {name: value for name, value in row.items() if isinstance(value, int | float)}
        for name, value in numbers.items():
            if not _INTERVAL.fullmatch(name):
                yield Measurement({"designer": row["designer"]}, name, value, *_ends(numbers, name))


def rate_of(measure: str) -> str | None:
    """Return the rate that a measure is, as ``"ber"`` for ``"ber_mmse"``; None for any other."""
    kinds = (rate for rate in RATES if re.fullmatch(f"{rate}([_:].*)?", measure))
    return max(kinds, key=len, default=None)


def title_of(name: str) -> str:
    """Return a measure or an axis in words, with its unit."""
    if name in _QUANTITIES:
        return _QUANTITIES[name][0]
    kind = rate_of(name) or name.partition(":")[0]
    if kind not in RATES and kind not in _QUANTITIES:
        return name
    title = RATES.get(kind) or _QUANTITIES[kind][0]
    detail = name.removeprefix(kind).replace(":", " target ").strip("_ ")
    return f"{title}, {detail}" if detail else title


def _ends(numbers: dict[str, float], name: str) -> tuple[float, float]:
    if f"{name}_high" in numbers:
        return numbers[f"{name}_low"], numbers[f"{name}_high"]
    reach = numbers.get(f"{name.removesuffix('_db')}_error_db", math.nan)
    if name == "objective":
        reach = _COVERAGE * numbers.get("objective_error", math.nan)
    return numbers[name] - reach, numbers[name] + reach
