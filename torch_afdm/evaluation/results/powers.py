"""What the harness of power returns."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .base import Result
from .files import Row, document
from .plots import add_legend, colours, own_axes, panels
from .tables import share_of_data, table

_HEADER = ["transmitter", "back-off", "power", "gain", "EVM %", "ACLR", "sidelobes"]
_HEADER += ["SNR lost", "net gain"]


@dataclass(frozen=True)
class PowerScore:
    """One transmitter at the least back-off within the limits. All is NaN if there is none.

    Attributes:
        backoff_db: As the amplifier's ``at_backoff`` takes it.
        power_db: The useful output power, pilots included, over unit power before the back-off.
        power_error_db: Half the width of its 95% interval, as are the other errors.
        gain_db: That power over conventional AFDM's.
        gain_error_db: Its error.
        evm: Of the data behind an equalizer: RMS, linear.
        aclr_db: On the worse side.
        sidelobes_db: Mean sidelobe power behind the amplifier, over the main lobe's, for the ACF,
            the lag weights and the Doppler shifts of the run.
        snr_db: The useful power over N0 that gives the mutual information.
        snr_loss_db: That SNR over conventional AFDM's.
        net_gain_db: The gain less the loss.
        net_gain_error_db: Its error.
        spectrum_db: Behind the amplifier, from the lowest frequency; about 0 in the band.
    """

    backoff_db: float = math.nan
    power_db: float = math.nan
    power_error_db: float = math.nan
    gain_db: float = math.nan
    gain_error_db: float = math.nan
    evm: float = math.nan
    aclr_db: float = math.nan
    sidelobes_db: float = math.nan
    snr_db: float = math.nan
    snr_loss_db: float = math.nan
    net_gain_db: float = math.nan
    net_gain_error_db: float = math.nan
    spectrum_db: tuple[float, ...] = field(default=(), repr=False)


class PowerScores(Result, dict[str, PowerScore]):
    """The :class:`Result` of :func:`measure_power`: each :class:`PowerScore`, by its name."""

    settings: dict[str, Any]
    path: Path | None = None

    @classmethod
    def of(cls, content: dict[str, Any], path: Path | None = None) -> Self:
        """Undo :meth:`as_dict`."""
        scores = cls()
        for row in content["designers"]:
            numbers = {k: math.nan if v is None else v for k, v in row.items() if k != "designer"}
            spectrum = tuple(content["spectra_db"][row["designer"]])
            scores[row["designer"]] = PowerScore(**numbers, spectrum_db=spectrum)  # type: ignore[arg-type]
        scores.settings, scores.path = content["settings"], path
        scores.version = content["format_version"]
        return scores

    def rows(self) -> list[Row]:
        return [
            {"designer": name} | {k: v for k, v in vars(score).items() if k != "spectrum_db"}
            for name, score in self.items()
        ]

    def as_dict(self) -> dict[str, object]:
        spectra = {name: score.spectrum_db for name, score in self.items()}
        content = {"settings": self.settings, "designers": self.rows(), "spectra_db": spectra}
        return document("power", self.version) | content

    def table(self) -> str:
        known = self.settings
        caption = [
            "{constellation} at an ACLR of {aclr_db:g} dB and an EVM of {evm:.1%}. In dB, with 95% "
            "intervals; gains are over conventional AFDM.".format_map(known),
            "The ACF is aperiodic." * (known.get("acf") == "aperiodic"),
            "Sidelobes are in the zone." * bool(known.get("lag_weights") or known.get("dopplers")),
            share_of_data(known.get("frame")),
        ]
        rows = [[name, *_cells(score)] for name, score in self.items()]
        return f"{' '.join(filter(None, caption))}\n\n{table(_HEADER, rows)}"

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the useful power against the sidelobes, and return the axes."""
        return add_legend(self._draw_powers(own_axes(ax)))

    def figure(self) -> Figure:
        titles = "Behind the amplifier", "Within the limits, with 95% intervals"
        figure, (spectra, powers) = panels(*titles)
        for name, style in colours(self).items():
            levels = self[name].spectrum_db
            across = (np.arange(len(levels)) - len(levels) // 2) / max(len(levels), 1)
            spectra.plot(across * self.settings["oversampling"], levels, linewidth=1, **style)
        spectra.set(xlabel="Frequency (bandwidths)", ylabel="Power density (dB)")
        self._draw_powers(powers)
        return add_legend(figure)

    def _draw_powers(self, axes: Axes) -> Axes:
        for name, style in colours(self).items():
            score = self[name]
            axes.plot(score.sidelobes_db, score.power_db, "o", label=name, **style)
            axes.errorbar(score.sidelobes_db, score.power_db, score.power_error_db, **style)
        axes.set(xlabel="Mean sidelobe power (dB)", ylabel="Useful power (dB)")
        return axes


def _cells(s: PowerScore) -> list[str]:
    if math.isnan(s.backoff_db):
        return ["none", *[""] * (len(_HEADER) - 2)]
    return [
        f"{s.backoff_db:.2f}",
        f"{s.power_db:.2f}",
        f"{s.gain_db:.2f} +- {s.gain_error_db:.2f}",
        f"{100 * s.evm:.1f}",
        *(f"{value:.2f}" for value in (s.aclr_db, s.sidelobes_db, s.snr_loss_db)),
        f"{s.net_gain_db:.2f} +- {s.net_gain_error_db:.2f}",
    ]
