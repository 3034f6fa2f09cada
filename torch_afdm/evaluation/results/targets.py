"""What a CFAR run reports of each target."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from matplotlib.axes import Axes

import torch_afdm.arguments.check as check
from torch_afdm.drawing.axes import decades
from torch_afdm.drawing.styles import styles
from .files import Row
from .measurements import Measurement, place_of
from .tables import Table, rate_text, table_of

# Each estimated quantity's unit, in a field's name and in print.
UNITS = {"range": ("m", "m"), "speed": ("mps", "m/s")}
_NUMBERED = 6  # targets in a panel; more numbers would crowd each other
_COLUMNS = {
    "designer": ("designer", ""),
    "snr_db": ("SNR dB", "g"),
    "target_pfa": ("set for Pfa", "g"),
    "target": ("target", "g"),
    "pd": ("Pd", ""),
    "low": ("95% interval", ""),
    "range_rmse_m": ("range RMSE m", ".3g"),
    "range_bound_m": ("bound", ".3g"),
    "speed_rmse_mps": ("speed RMSE m/s", ".3g"),
    "speed_bound_mps": ("bound", ".3g"),
}


@dataclass(frozen=True)
class TargetScore:
    """How one target was found and estimated, with one designer at one SNR.

    The errors are those of :func:`~torch_afdm.estimate_targets`, over all its trials, whether the
    detector found the target or not. They are None for a silent target, and for a scene of more
    than 32.

    Attributes:
        designer: Its name.
        snr_db: That of the strongest echo.
        target: Its place in the scene, from 1.
        pd: Its detection probability.
        low: Lower end of the 95% confidence interval.
        high: Its upper end.
        carrier_hz: The carrier that the speeds are for.
        spacing_hz: The subcarrier spacing that the ranges and the speeds are for.
        target_pfa: The measured false-alarm rate that the threshold was set for, if it was.
        estimates: The number of trials behind the errors.
        range_rmse_m: The root-mean-square error of its range, in metres.
        range_bound_m: The root of the Cramer-Rao bound on that, for a linear amplifier.
        speed_rmse_mps: The error of its speed, in m/s.
        speed_bound_mps: The bound on that.
    """

    designer: str
    snr_db: float
    target: int
    pd: float
    low: float
    high: float
    carrier_hz: float
    spacing_hz: float
    target_pfa: float | None = None
    estimates: int = 0
    range_rmse_m: float | None = None
    range_bound_m: float | None = None
    speed_rmse_mps: float | None = None
    speed_bound_mps: float | None = None

    def as_dict(self) -> Row:
        """Return the fields that apply."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def errors(self, quantity: str) -> dict[str, float]:
        """Return the RMSE and the bound of ``"range"`` or ``"speed"`` by their fields, if any.

        :meta private:
        """
        names = (f"{quantity}_{kind}_{UNITS[quantity][0]}" for kind in ("rmse", "bound"))
        return {name: vars(self)[name] for name in names if vars(self)[name] is not None}

    def measurements(self) -> list[Measurement]:
        """Return its figures, named as ``pd:2`` is for the second target.

        :meta private:
        """
        place = place_of(self) | {"snr_db": self.snr_db}
        errors = self.errors("range") | self.errors("speed")
        return [
            Measurement(place, f"pd:{self.target:g}", self.pd, self.low, self.high),
            *(
                Measurement(place, f"{name}:{self.target:g}", value)
                for name, value in errors.items()
            ),
        ]

    def for_radio(self, carrier_hz: float, spacing_hz: float) -> Self:
        """Return the score in the metres and the m/s of another carrier and spacing."""
        wider = spacing_hz / self.spacing_hz
        factors = {"range": 1 / wider, "speed": wider * (self.carrier_hz / carrier_hz)}
        scaled: dict = {
            name: value * factor
            for quantity, factor in factors.items()
            for name, value in self.errors(quantity).items()
        }
        return replace(self, carrier_hz=carrier_hz, spacing_hz=spacing_hz, **scaled)


def targets_of(rows: Iterable[dict], designers: Iterable[str], count: int) -> list[TargetScore]:
    """Return those of a file, if a run with these designers and so many targets could give them."""
    targets = [TargetScore(**row) for row in rows]
    for target in targets:
        check.choice("a target's designer", target.designer, list(designers))
        if target.target not in range(1, count + 1):
            raise ValueError(f"there is a target {target.target!r}, but the scene has {count}")
        check.number("a target's SNR", target.snr_db)
        check.number("a target's low", target.low, 0, 1)
        check.number("a target's high", target.high, 0, 1)
        check.number("a target's pd", target.pd, target.low - 1e-12, target.high + 1e-12)
        check.positive("a target's carrier", target.carrier_hz)
        check.positive("a target's spacing", target.spacing_hz)
        for name, value in (target.errors("range") | target.errors("speed")).items():
            check.number(f"a target's {name}", value, 0)
    return targets


def table_of_targets(targets: Sequence[TargetScore]) -> Table:
    """Return each target's Pd, and its errors beside their bounds."""
    rows = [dict(vars(target)) for target in targets]
    for target, row in zip(targets, rows, strict=True):
        row["pd"] = rate_text("pd", target.pd, target.high)
        row["low"] = " to ".join(rate_text("pd", end) for end in (target.low, target.high))
    return table_of(rows, _COLUMNS)


def draw_errors(targets: Sequence[TargetScore], quantity: str, axes: Axes) -> None:
    """Draw each target's RMSE against the SNR, over its bound in grey."""
    designers = styles(dict.fromkeys(target.designer for target in targets), len(axes.lines))
    numbers = sorted({target.target for target in targets})
    for (name, style), number in itertools.product(designers.items(), numbers):
        own = (t for t in targets if (t.designer, t.target) == (name, number))
        # Each measured false-alarm rate repeats the errors.
        points = {t.snr_db: [*e.values()] for t in own if len(e := t.errors(quantity)) == 2}
        if not points:
            continue
        errors, bounds = zip(*points.values(), strict=True)
        mark = "_" if len(points) == 1 else ""
        axes.plot([*points], bounds, color="0.6", marker=mark, ms=14, label="Cramér-Rao bound")
        axes.plot([*points], errors, **style)
        if name == next(iter(designers)) and 1 < len(numbers) <= _NUMBERED:
            place = [*points][-1], errors[-1]
            axes.annotate(f"{number:g}", place, (5, 0), textcoords="offset points", va="center")
    axes.set(xlabel="SNR (dB)", ylabel=f"RMSE of the {quantity} ({UNITS[quantity][1]})")
    axes.margins(x=0.08)
    decades(axes, "y")
