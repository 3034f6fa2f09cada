"""A sweep's files: claiming them, and telling which stored points still hold."""

import hashlib
import itertools
import json
import shutil
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from torch import nn

import torch_afdm.upgrades as upgrades
from torch_afdm.atomic import claimed, replacing
from torch_afdm.fingerprints import Fingerprint, changes, probe, without_addresses
from torch_afdm.warning import warn
from ..results.files import check_replaceable, reading, result_files, sibling
from ..results.sweeps import Point, Sweep, incomplete, sweep_of
from .stages import Stages


class _OtherSettings(ValueError):
    """A file holds another run."""


def open_sweep(empty: Sweep, stages: Stages, output: str | Path, locks: ExitStack) -> Sweep:
    """Return the sweep with its probes, the points that still hold, and its file in ``locks``."""
    probes = {stage.key: probe(stage.answer) for stage in stages}
    # Stages that are described alike but act otherwise take the next free digest.
    for attempt in itertools.count():
        digest = hashlib.sha256(f"{json.dumps(empty.settings)} {attempt}".encode()).hexdigest()[:8]
        path = sibling(str(output).replace("{id}", digest), ".json")
        sweep = replace(empty, path=path, probes=probes)
        with ExitStack() as claim:
            claim.enter_context(claimed(*result_files(path)))
            check_replaceable(path, empty.kind)
            try:
                sweep = _resumed(sweep, path, stages) if path.exists() else sweep
            except _OtherSettings:
                if "{id}" in str(output):
                    continue
                raise
            locks.push(claim.pop_all())
            return sweep
    raise AssertionError


def _resumed(sweep: Sweep, path: Path, stages: Stages) -> Sweep:
    with reading(path, sweep.kind) as content:
        stored = sweep_of(upgrades.relabelled(content, sweep.settings["designers"]), path)
        earlier, now = _flat(stored.settings), _flat(sweep.settings)
        stored.table()  # It fails on text for a number.
    version, faults, probes = stored.version, [], dict(stored.probes)
    for stage in stages:
        now[stage.key] = without_addresses(stage.description(upgrades.added_since(version)))
        modules = stage.part.modules() if isinstance(stage.part, nn.Module) else ()
        cause = upgrades.fault_of_stage(version, modules) if stage.key in earlier else None
        # If a probe finds the stage as it was, the correction did not reach it.
        old, new = (
            Fingerprint({}, {stage.key: own.get(stage.key)}) for own in (probes, sweep.probes)
        )
        if cause and (not probes.get(stage.key) or changes(old, new)):
            now[stage.key] = earlier[stage.key]  # The correction changed it; its points go anyway.
            probes.pop(stage.key, None)
            faults.append(cause)
    if changed := changes(Fingerprint(earlier, probes), Fingerprint(now, sweep.probes)):
        names = ", ".join(dict.fromkeys(key.partition(".")[0] for key in changed))
        raise _OtherSettings(
            f"{path} holds a run with other settings ({names}), or with stages that have changed "
            "since: name another output, or delete it"
        )
    notes = []
    for key, answer in probes.items():
        if not answer:
            notes.append(f"{key} answers differently each time")
        elif earlier.get(key) != now.get(key):
            notes.append(f"{key} has other attributes, but acts alike on a probe")
    if notes:
        warn(f"{path} is resumed, though {'; '.join(notes)}")
    fault = upgrades.fault_of_sweep(version, sweep.settings, stages)
    points, gaps = _sound(stored, path, fault or next(iter(faults), None)), incomplete(stored)
    points = [point for point in points if point.snr_db not in gaps]
    if unchecked := [v for v in stored.unchecked_snr_db if any(p.snr_db == v for p in points)]:
        warn(
            f"{path} has points from a run without output, or from format version 1, which cannot "
            "be checked against what the designers and other stages do now: if you have edited "
            "any, name another output"
        )
    return replace(sweep, points=points, unchecked_snr_db=unchecked, version=version)


def _flat(settings: Mapping[str, object]) -> dict[str, object]:
    """Return the settings by the keys of their stages."""
    flat: dict[str, object] = {}
    for key, value in settings.items():
        if isinstance(value, dict) and key in ("designers", "receivers"):
            flat |= {f"{key}.{name}": description for name, description in value.items()}
        else:
            flat[key] = value
    return {k: without_addresses(v) if isinstance(v, str) else v for k, v in flat.items()}


def _sound(stored: Sweep, path: Path, fault: str | None) -> list[Point]:
    """Return the points that no corrected fault touched. If any go, back the file up."""
    version = stored.version
    early = (p for p in stored.points if upgrades.stopped_early(version, vars(p), stored.settings))
    if wrong := {point.snr_db for point in (stored.points if fault else early)}:
        with replacing(backup := path.with_suffix(f".v{version}.json")) as scratch:
            shutil.copyfile(path, scratch)
        warn(
            f"{path} has {len(wrong)} point(s) of format version {version} that are not reused, "
            f"since {fault or 'they could stop on too few blocks with errors'}. {backup} keeps them"
        )
    return [point for point in stored.points if point.snr_db not in wrong]
