"""A sweep's files: claiming them, telling which stored points still hold, and saving."""

import contextlib
import hashlib
import itertools
import json
import shutil
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch_afdm.atomic import claimed, replacing, write_together
from torch_afdm.evaluation.corrections import fault_in, stopped_early
from torch_afdm.evaluation.figures import sweep_figure
from torch_afdm.evaluation.loading import sweep_of
from torch_afdm.evaluation.plots import save_figure
from torch_afdm.evaluation.report import read_json, result_files, sibling, write_csv, write_json
from torch_afdm.evaluation.results import Point, Sweep
from torch_afdm.evaluation.stages import Stage, without_addresses
from torch_afdm.probes import agree, probe


class _OtherSettings(ValueError):
    """A file holds another run."""


def open_sweep(
    empty: Sweep,
    stages: Sequence[Stage],
    fault: str | None,
    output: str | Path,
    locks: contextlib.ExitStack,
) -> Sweep:
    """Return the sweep with its file, its probes, and the stored points that still hold.

    Args:
        empty: The sweep to be measured.
        stages: Its designers and other stages.
        fault: Why version 1 was wrong for these settings, whatever the stages; None if it was not.
        output: As the harnesses take it.
        locks: Keeps the claim on the file.
    """
    probes = {stage.key: probe(stage.answer) for stage in stages}
    name = json.dumps(empty.settings)
    # Stages that are described alike but act otherwise take the next free digest.
    for attempt in itertools.count():
        digest = hashlib.sha256(f"{name} {attempt}".encode()).hexdigest()[:8]
        path = sibling(str(output).replace("{id}", digest), ".json")
        sweep = replace(empty, path=path, probes=probes)
        with contextlib.ExitStack() as claim:
            claim.enter_context(claimed(*result_files(path)))
            try:
                sweep = _resumed(sweep, path, stages, fault) if path.exists() else sweep
            except _OtherSettings:
                if "{id}" in str(output):
                    continue
                raise
            locks.push(claim.pop_all())
            return sweep
    raise AssertionError


def save_sweep(sweep: Sweep, output: str | Path) -> None:
    """Write the JSON, the CSV and the figure together. ``output`` gives the figure's format."""
    assert sweep.path is not None
    document, table, figure = result_files(sweep.path.with_suffix(result_files(output)[2].suffix))
    write_together(
        {
            document: lambda path: write_json(path, sweep.as_dict()),
            table: lambda path: write_csv(path, [point.as_dict() for point in sweep.points]),
            figure: lambda path: save_figure(sweep_figure(sweep), path),
        }
    )


def _resumed(sweep: Sweep, path: Path, stages: Sequence[Stage], fault: str | None) -> Sweep:
    stored = read_json(path, sweep.kind)
    try:
        earlier = sweep_of(stored, path)
        if differing := _differences(sweep, stored, stages):
            raise _OtherSettings(
                f"{path} holds a run with other settings ({', '.join(differing)}), or with stages "
                "that have changed since: name another output, or delete it"
            )
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    points, unchecked = earlier.points, earlier.unchecked_snr_db
    if stored["format_version"] == 1:
        faults = [fault, *(fault_in(stage.part) for stage in stages)]
        points = _sound(path, points, sweep.settings, next(filter(None, faults), None))
        unchecked = list(dict.fromkeys(point.snr_db for point in points))
    if unchecked:
        _warn(
            f"{path} has points from format version 1, which cannot be checked against what the "
            "designers and other stages do now: if you have edited any, name another output"
        )
    return replace(sweep, points=points, unchecked_snr_db=unchecked)


def _differences(sweep: Sweep, stored: dict[str, Any], stages: Sequence[Stage]) -> list[str]:
    """Return the settings that differ. A stage is judged by its probe wherever it has one."""
    earlier, changed, doubtful = stored["settings"], set[str](), []
    changed |= earlier.keys() ^ sweep.settings.keys()
    for named in ("designers", "receivers"):
        if earlier.get(named, {}).keys() != sweep.settings.get(named, {}).keys():
            changed.add(named)
    for stage in (stage for stage in stages if stage.setting not in changed):
        was = earlier[stage.setting] if stage.name is None else earlier[stage.setting][stage.name]
        same = without_addresses(was) == without_addresses(stage.description)
        if stored["format_version"] == 1:
            # The points of a corrected stage are dropped anyway, and its description has changed.
            same = same or bool(fault_in(stage.part))
        elif (old := stored["probes"][stage.key]) and (new := sweep.probes[stage.key]):
            doubtful += [f"{stage.key} has other attributes, but acts alike on a probe"] * (
                not same
            )
            same = agree(old, new)
        else:
            same = same and old == sweep.probes[stage.key]
            doubtful.append(f"{stage.key} answers differently each time, and cannot be checked")
        changed |= set() if same else {stage.setting}
    plain = sweep.settings.keys() - {stage.setting for stage in stages}
    changed |= {key for key in plain - changed if earlier[key] != sweep.settings[key]}
    if doubtful and not changed:
        _warn(f"{sweep.path} is resumed, though {'; '.join(doubtful)}")
    return [key for key in sweep.settings | earlier if key in changed]


def _sound(
    path: Path, points: list[Point], settings: dict[str, Any], fault: str | None
) -> list[Point]:
    """Return the points of version 1 that no corrected fault touched, and back the file up."""
    wrong = {p.snr_db for p in points if fault or stopped_early(p, settings)}
    if wrong:
        with replacing(backup := path.with_suffix(".v1.json")) as scratch:
            shutil.copyfile(path, scratch)
        _warn(
            f"{path} has {len(wrong)} point(s) of format version 1 that are not reused, since "
            f"{fault or 'they could stop on too few blocks with errors'}. {backup} keeps them"
        )
    return [point for point in points if point.snr_db not in wrong]


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=1)
