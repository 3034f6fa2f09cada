"""What the harness of power returns, with its figure and its files."""

import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from matplotlib.axes import Axes

from torch_afdm.atomic import write_together
from torch_afdm.evaluation.plots import add_legend, colours, own_axes, panels, save_figure
from torch_afdm.evaluation.report import Row, document, result_files, write_csv, write_json


@dataclass(frozen=True)
class PowerScore:
    """One transmitter at the least back-off within the limits. All is NaN if there is none.

    Attributes:
        backoff_db: As the amplifier's ``at_backoff`` takes it.
        power_db: The useful output power, over the signal's before the back-off.
        power_error_db: Half the width of its 95% interval, as are the other errors.
        gain_db: That power over conventional AFDM's.
        gain_error_db: Its error.
        evm: RMS, linear.
        aclr_db: On the worse side.
        sidelobes_db: Mean power of the periodic ACF behind the amplifier, over the main lobe's.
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


class PowerScores(dict[str, PowerScore]):
    """Each transmitter's score, by its name. ``settings`` holds what they depend on."""

    settings: dict[str, Any]

    @classmethod
    def of(cls, content: dict[str, Any]) -> Self:
        """Undo :meth:`as_dict`."""
        scores = cls()
        for row in content["designers"]:
            numbers = {k: math.nan if v is None else v for k, v in row.items() if k != "designer"}
            spectrum = tuple(content["spectra_db"][row["designer"]])
            scores[row["designer"]] = PowerScore(**numbers, spectrum_db=spectrum)  # type: ignore[arg-type]
        scores.settings = content["settings"]
        return scores

    def as_dict(self) -> dict[str, Any]:
        """Return what the JSON file holds."""
        rows: list[Row] = [{"designer": name, **asdict(score)} for name, score in self.items()]
        spectra = {row["designer"]: row.pop("spectrum_db") for row in rows}
        return document("power", settings=self.settings, designers=rows, spectra_db=spectra)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the useful power against the sidelobes, and return the axes."""
        ax = own_axes(ax)
        self._draw_powers(ax)
        add_legend(ax)
        return ax

    def save(self, output: str | Path) -> None:
        """Write the JSON, the CSV and the figure together."""
        figure, (spectra, powers) = panels(
            "Behind the amplifier", "Within the limits, with 95% intervals"
        )
        for name, style in colours(self).items():
            levels = self[name].spectrum_db
            across = (np.arange(len(levels)) - len(levels) // 2) / max(len(levels), 1)
            spectra.plot(across * self.settings["oversampling"], levels, linewidth=1, **style)
        spectra.set(xlabel="Frequency (bandwidths)", ylabel="Power density (dB)")
        self._draw_powers(powers)
        (numbers, sheet, picture), content = result_files(output), self.as_dict()
        write_together(
            {
                numbers: lambda path: write_json(path, content),
                sheet: lambda path: write_csv(path, content["designers"]),
                picture: lambda path: save_figure(figure, path),
            }
        )

    def _draw_powers(self, axes: Axes) -> None:
        for name, style in colours(self).items():
            score = self[name]
            axes.plot(score.sidelobes_db, score.power_db, "o", label=name, **style)
            axes.errorbar(score.sidelobes_db, score.power_db, score.power_error_db, **style)
        axes.set(xlabel="Mean sidelobe power (dB)", ylabel="Useful power (dB)")
