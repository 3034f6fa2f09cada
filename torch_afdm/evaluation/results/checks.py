"""What every measured result keeps to. A file that does not has been edited or damaged."""

import itertools
import math
from collections.abc import Iterable

from .files import Row

# The columns that have a range, in any kind of result. Other numbers must only be finite.
_RANGES = {
    (0, 1): "rate low high target_pfa",
    (-1, 1): "agreement",
    (0, math.inf): "objective_error microseconds side_information_bits papr_db papr_4x_db "
    "papr_stream_db evm power_error_db gain_error_db net_gain_error_db",
}
_RANGE_OF = {name: ends for ends, names in _RANGES.items() for name in names.split()}
# Rounding may take a value just beyond its range.
_SLACK = 1e-6


def check_rows(rows: Iterable[Row]) -> None:
    """Require rows that a harness could have measured."""
    for row in rows:
        try:
            _check_ranges(row)
            if "events" in row:
                _check_counts(row)
                _check_interval(row, "low", "rate", "high")
            for name in (name for name in row if f"{name}_high" in row and row[name] is not None):
                _check_interval(row, f"{name}_low", name, f"{name}_high")
        except ValueError as error:
            raise ValueError(f"in a row of {row.get('designer')}, {error}") from None


def _check_ranges(row: Row) -> None:
    for name, (low, high) in _RANGE_OF.items():
        value = row.get(name)
        # NaN stands for a figure that does not apply, which a file holds as null.
        if isinstance(value, int | float) and (value < low - _SLACK or value > high + _SLACK):
            raise ValueError(f"{name} is {value}, but must be from {low} to {high}")


def _check_counts(row: Row) -> None:
    counts = [row[name] for name in ("events", "trials", "blocks")]
    events, trials, blocks = (
        count if isinstance(count, int | float) and count % 1 == 0 else -1 for count in counts
    )
    if not (0 <= events <= trials and 0 < blocks <= trials):
        raise ValueError("there are {} events in {} trials of {} blocks".format(*counts))
    rate = row["rate"]
    if not isinstance(rate, int | float) or not math.isclose(rate, events / trials):
        raise ValueError(f"the rate is {rate}, but there are {events} events in {trials} trials")


def _check_interval(row: Row, *names: str) -> None:
    low, rate, high = values = [row[name] for name in names]
    numbers = [value for value in values if isinstance(value, int | float)]
    ordered = [-_SLACK, *numbers, 1 + _SLACK]
    if len(numbers) < 3 or any(a > b + 1e-12 for a, b in itertools.pairwise(ordered)):
        raise ValueError(f"{names[1]} is {rate}, in an interval from {low} to {high}")
