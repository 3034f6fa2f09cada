"""The work of ``train`` around Lightning's: the files that it reads and writes, and its summary."""

import functools
import hashlib
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jsonargparse import Namespace

from torch_afdm.arguments.lists import listed
from torch_afdm.evaluation.results.tables import table
from torch_afdm.io.captures import split_source
from torch_afdm.io.constellations import is_points_file, read_constellation, write_constellation
from torch_afdm.io.datasets import samples_file
from torch_afdm.io.symbols import open_framed
from torch_afdm.link.receivers.learned import save_receiver
from torch_afdm.parts.fingerprints import Evidence
from torch_afdm.predictors.checkpoint import save_predictor
from torch_afdm.storage.atomic import write_together
from torch_afdm.training.data import DesignData
from torch_afdm.training.module import DesignerTraining
from torch_afdm.training.pictures import points_picture
from torch_afdm.training.validation import RESULT, SOLVER
from torch_afdm.waveform.constellation import Constellation
from .builders.problem import fit_amplifier
from .flags.numbers import samples
from .run_folder import PICTURE, POINTS, PREDICTOR, RECEIVER

_FILES = ("data.symbols", "data.pa_input", "data.pa_output", "model.start_from", "model.receiver")


class FileData(DesignData):
    """Problems from a range, with symbols and an amplifier that may come from files.

    Args:
        symbols: A file of your own blocks. Their length is coverage.n, or 64 if that is a range.
        layout: How blocks lie in it: rows, columns or stream. By default its shape decides.
        variable: The variable to read from a .mat or .npz file.
        iq: Where a real array has I and Q: pairs, planes, interleaved or none.
        pa_input: Captured input samples of an amplifier, to use in place of the Rapp model.
        pa_output: Its captured output samples.
        constellations: Those to draw symbols from: names, or files of points. 32qam is rectangular.
        pilots: Subcarriers that carry known symbols in every block, from 0: a list, or 0:8:63.
        empty: Subcarriers that carry nothing: a list, or 28:36.
        reserved: Subcarriers that the design fills: a list. If unset, coverage.reserved draws them.
    """

    def __init__(
        self,
        symbols: str | None = None,
        layout: str | None = None,
        variable: str | None = None,
        pa_input: str | None = None,
        pa_output: str | None = None,
        iq: str | None = None,
        constellations: Sequence[str] | str = ("qpsk",),
        pilots: Sequence[int | str] | int | str = (),
        empty: Sequence[int | str] | int | str = (),
        reserved: Sequence[int | str] | int | str = (),
        **settings: Any,
    ) -> None:
        super().__init__(
            constellations=listed(constellations),
            pilots=samples("pilots", listed(pilots)),  # type: ignore[arg-type]
            empty=samples("empty", listed(empty)),  # type: ignore[arg-type]
            reserved=samples("reserved", listed(reserved)),  # type: ignore[arg-type]
            **settings,
        )
        if symbols:
            low, high = self.coverage.span("n")
            frame = self.own_frame(low if low == high else 64)
            source = open_framed(symbols, frame, layout, variable, iq)
            logging.getLogger(__name__).info("read %s", source)
            self.use_symbols(source.read())
        if pa_input or pa_output:
            self.use_amplifier(fit_amplifier(pa_input, pa_output))

    def named_constellation(self, name: str) -> Constellation:
        return read_constellation(name)


def file_contents(config: Namespace) -> dict[str, Evidence]:
    """Return the digests of the files that a run reads, by their settings."""
    # A file that is gone is not needed: the state holds the weights that it gave.
    present = [name for name in _FILES if config[name] and split_source(config[name])[0].is_file()]
    contents: dict[str, Evidence] = {name: _digest(config[name]) for name in present}
    if any(map(is_points_file, names := listed(config["data.constellations"]))):
        digests = (_digest(name) if is_points_file(name) else name for name in names)
        contents["data.constellations"] = " ".join(digests)
    return contents


def without_inputs(files: list[Path], config: Namespace) -> list[Path]:
    """Return those of some files that the run does not read."""
    sources = [*(config[name] for name in _FILES), *listed(config["data.constellations"])]
    inputs = {split_source(source)[0].resolve() for source in sources if source}
    return [path for path in files if path.resolve() not in inputs]


def write_results(training: DesignerTraining, data: DesignData, folder: Path) -> list[Path]:
    """Write each part that has learned, and return the files."""
    writers: dict[str, Callable[[Path], object]] = {}
    if "designer" in training.learn:
        writers[PREDICTOR] = lambda path: save_predictor(training.designer, path, data.coverage)
    if points := training.constellation:
        [start] = data.constellations.values()
        writers[POINTS] = functools.partial(write_constellation, points)
        writers[PICTURE] = points_picture(points, start, data.coverage).savefig
    if receiver := training.learned_receiver:
        writers[RECEIVER] = functools.partial(save_receiver, receiver)
    write_together({folder / name: write for name, write in writers.items()})
    return [folder / name for name in writers]


def summary(training: DesignerTraining, data: DesignData) -> str:
    """Return the result beside its start and its rivals, as a table and in words."""
    scores = training.scores
    if not (own := scores.means(RESULT)):
        return "Nothing was validated."
    rows = [[name, *(f"{v:.4f}" for v in row.values())] for name, row in scores.rows().items()]
    lines = ["", table(["On unseen blocks", *own], rows), ""]
    if len(own) > 1:
        lines.append(f"The cross-entropy is in bits per bit, at an SNR of {training.snr_db:g} dB.")
    if training.constellation:
        lines.append(f"All but the trained row have {next(iter(data.constellations))}.")
    solver = scores.means(SOLVER)["objective"]
    last = f"Objective on unseen blocks: {own['objective']:.4f}, against the solver's {solver:.4f}."
    return "\n".join([*lines, *scores.verdicts(), last])


def _digest(source: str) -> str:
    path, variable = split_source(source)
    # A recording's samples are in a file beside the one that is named.
    path = samples_file(path) if path.suffix == ".sigmf-meta" else path
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() + variable
