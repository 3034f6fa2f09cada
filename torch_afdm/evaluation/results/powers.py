"""What the harness of power returns."""

import math
import textwrap
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes

from torch_afdm.drawing.figures import Panel
from torch_afdm.drawing.styles import plain, styles
from .base import Result
from .curves import SIDELOBES
from .files import Row, document
from .measurements import Measurement, measurements_of
from .tables import Table, code_text, share_of_data

_HEADER = ["transmitter", "back-off dB", "power dB", "gain dB", "EVM %", "ACLR dB", "sidelobes dB"]
_HEADER += ["SNR lost dB", "net gain dB"]
_BARS = (-0.18, "gain", "Power gain", "white"), (0.18, "net_gain", "Net gain after the link", "0.6")
_STEP_DB = 10  # At one ACLR the spectra are so alike that they would hide each other.
_WITH_ERROR = "_db", "_error_db"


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
        snr_db: The useful power over N0 that gives the mutual information, or with a code the
            block error rate.
        snr_loss_db: That SNR over conventional AFDM's.
        net_gain_db: The gain less the loss.
        net_gain_error_db: Its error.
        spectrum_db: Behind the amplifier, from the lowest frequency; about 0 in the band.
        information: The mutual information, in bits, that each of its bits needs for the common
            message; or with a code, its code rate. Reserved subcarriers and side information
            raise it.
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
    information: float = math.nan


class PowerScores(Result, dict[str, PowerScore]):
    """The :class:`Result` of :func:`measure_power`: each :class:`PowerScore`, by its name."""

    settings: dict[str, Any]
    path: Path | None = None

    @classmethod
    def of(cls, content: dict[str, Any], path: Path | None = None) -> Self:
        """Undo :meth:`as_dict`.

        :meta private:
        """
        scores = cls()
        for row in content["designers"]:
            numbers = {k: math.nan if v is None else v for k, v in row.items() if k != "designer"}
            spectrum = tuple(content["spectra_db"][row["designer"]])
            scores[row["designer"]] = PowerScore(**numbers, spectrum_db=spectrum)  # type: ignore[arg-type]
        scores.settings, scores.path = content["settings"], path
        scores.version = content["measured_in_version"]
        return scores

    def rows(self) -> list[Row]:
        return [
            {"designer": name} | {k: v for k, v in vars(score).items() if k != "spectrum_db"}
            for name, score in self.items()
        ]

    def measurements(self) -> list[Measurement]:
        """A rival keeps its plain name here, whichever setting was the best for it.

        :meta private:
        """
        chosen = self.settings.get("chosen", {})
        plain_names = {best: name for name, best in chosen.items() if name not in self}
        names = (plain_names.get(name, name) for name in self)
        rows = (row | {"designer": name} for row, name in zip(self.rows(), names, strict=True))
        return list(measurements_of(rows))

    def main_measures(self) -> list[str]:
        return ["sidelobes_db", "power_db", "net_gain_db"]

    def as_dict(self) -> dict[str, object]:
        spectra = {name: score.spectrum_db for name, score in self.items()}
        content = {"settings": self.settings, "designers": self.rows(), "spectra_db": spectra}
        return document("power", self.version) | content

    def parts(self) -> list[Table | str]:
        known = self.settings
        caption = [
            "{constellation} at an ACLR of {aclr_db:g} dB and an EVM of {evm:.1%}. Gains are over "
            "conventional AFDM, with 95% intervals.".format_map(known),
        ]
        if "code" in known or "bler" in known:
            caption.append(f"The SNR lost is at a block error rate of {known['bler']:g}.")
            caption.append(code_text(known["code"]))
        if known.get("acf") == "aperiodic":
            caption.append("The ACF is aperiodic.")
        if known.get("lag_weights") or known.get("dopplers"):
            caption.append("Sidelobes are in the zone.")
        caption.append(share_of_data(known.get("frame")))
        chosen = known.get("chosen", {}).items()
        caption += [f"{label} is {best}." for label, best in chosen if label in self]
        rows = [[name, *_cells(score)] for name, score in self.items()]
        return [" ".join(filter(None, caption)), Table(_HEADER, rows), self._overheads()]

    def panels(self) -> dict[str, Panel]:
        """Return ``gain``, ``sidelobes`` and ``spectra``."""
        return {
            "gain": Panel("Gains within the limits, with 95% intervals", self._draw_gains),
            "sidelobes": Panel("Power against sidelobes", self._draw_powers),
            "spectra": Panel("Spectra behind the amplifier", self._draw_spectra),
        }

    def plot(self, ax: Axes | None = None, *, panel: str | None = None) -> Axes:
        """Draw the useful power against the sidelobes, or another panel, and return the axes."""
        return super().plot(ax, panel=panel or "sidelobes")

    def _overheads(self) -> str:
        usual = self.settings.get("information", math.inf)
        more = [f"{k} {v.information:.3f}" for k, v in self.items() if v.information > usual + 1e-9]
        if not more:
            return ""
        need = f"more than {usual:g} bit of information per bit"
        if "code" in self.settings:
            need = "a higher code rate"
        return (
            "The SNR lost counts reserved subcarriers and side information. For the same message, "
            f"these need {need}: {'; '.join(more)}. Those "
            "that fill no reserved subcarriers have data on them."
        )

    def _draw_gains(self, axes: Axes) -> None:
        places = np.arange(len(self))
        bar = {"height": 0.36, "edgecolor": "k", "linewidth": 0.6}
        for shift, key, label, shade in _BARS:
            gains, errors = ([row[f"{key}{end}"] for row in self.rows()] for end in _WITH_ERROR)
            gains = [gain if gain != -math.inf else math.nan for gain in gains]
            axes.barh(places + shift, gains, xerr=errors, label=label, color=shade, **bar)  # type: ignore[arg-type]
        missing = (
            " (misses the limits)" if math.isnan(s.backoff_db) else "" for s in self.values()
        )
        names = (textwrap.fill(a + b, 22) for a, b in zip(self, missing, strict=True))
        axes.set_yticks(places, [plain(name) for name in names])
        axes.set(xlabel="Gain over conventional AFDM (dB)", ylim=(len(self) - 0.4, -0.6))
        axes.yaxis.grid(False)

    def _draw_powers(self, axes: Axes) -> None:
        for name, style in styles(self, len(axes.lines)).items():
            score = self[name]
            axes.plot(score.sidelobes_db, score.power_db, **style)
            low, high = (score.power_db + sign * score.power_error_db for sign in (-1, 1))
            axes.vlines(score.sidelobes_db, low, high, color=style["color"], linewidth=0.8)
        axes.set(xlabel=SIDELOBES, ylabel="Useful power (dB)")

    def _draw_spectra(self, axes: Axes) -> None:
        for place, (name, style) in enumerate(styles(self, len(axes.lines), dense=True).items()):
            levels = np.array(self[name].spectrum_db, float) - _STEP_DB * place
            across = (np.arange(len(levels)) - len(levels) // 2) / max(len(levels), 1)
            axes.plot(across * self.settings["oversampling"], levels, **style)
        density = f"Power density (dB), each\nshifted {_STEP_DB} dB below the last"
        axes.set(xlabel="Frequency (bandwidths)", ylabel=density)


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
