"""A sweep's files: claiming them, and telling which stored points still hold."""

import hashlib
import itertools
import json
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from torch_afdm.arguments.warning import warn
from torch_afdm.parts.fingerprints import Fingerprint, changes, probe, without_addresses
from torch_afdm.storage.atomic import claimed
from ..results.files import check_replaceable, reading, result_files, sibling
from ..results.sweeps import Sweep, axis_of, incomplete, sweep_of
from .lineup import Lineup, flattened
from .upgrades import in_common_terms, relabelled, sound_points


class _OtherSettings(ValueError):
    """A file holds another run."""


def open_sweep(empty: Sweep, lineup: Lineup, output: str | Path, locks: ExitStack) -> Sweep:
    """Return the sweep with its probes, the points that still hold, and its file in ``locks``."""
    probes = {component.key: probe(component.respond) for component in lineup.components}
    # Parts that are described alike but act otherwise take the next free digest.
    for attempt in itertools.count():
        digest = hashlib.sha256(f"{json.dumps(empty.settings)} {attempt}".encode()).hexdigest()[:8]
        path = sibling(str(output).replace("{id}", digest), ".json")
        sweep = replace(empty, path=path, probes=probes)
        with ExitStack() as claim:
            claim.enter_context(claimed(*result_files(path)))
            check_replaceable(path, empty.kind)
            try:
                sweep = _resumed(sweep, path, lineup) if path.exists() else sweep
            except _OtherSettings:
                if "{id}" in str(output):
                    continue
                raise
            locks.push(claim.pop_all())
            return sweep
    raise AssertionError


def _resumed(sweep: Sweep, path: Path, lineup: Lineup) -> Sweep:
    with reading(path, sweep.kind) as content:
        stored = sweep_of(relabelled(content, sweep.settings["designers"]), path)
        earlier = _fingerprint(stored)
        stored.table()  # It fails on text for a number.
    earlier, now, fault = in_common_terms(stored, earlier, _fingerprint(sweep), lineup)
    if changed := changes(earlier, now):
        # A link's settings are named in full, and a designer or a receiver by its group.
        names = (key if key.startswith("links.") else key.partition(".")[0] for key in changed)
        raise _OtherSettings(
            f"{path} holds a run with other settings ({', '.join(dict.fromkeys(names))}), or with "
            "stages that have changed since: name another output, or delete it"
        )
    notes = []
    for key, response in earlier.evidence.items():
        if not response:
            notes.append(f"{key} answers differently each time")
        elif earlier.settings.get(key) != now.settings.get(key):
            notes.append(f"{key} has other attributes, but acts alike on a probe")
    if notes:
        warn(f"{path} is resumed, though {'; '.join(notes)}")
    axis, gaps = axis_of(stored.settings), incomplete(stored)
    points = [p for p in sound_points(stored, path, fault) if vars(p)[axis] not in gaps]
    if unchecked := [v for v in stored.unchecked_snr_db if any(p.snr_db == v for p in points)]:
        warn(
            f"{path} has points from a run without output, or from format version 1, which cannot "
            "be checked against what the designers and other stages do now: if you have edited "
            "any, name another output"
        )
    return replace(
        sweep,
        points=points,
        targets=stored.targets,
        unchecked_snr_db=unchecked,
        version=stored.version,
    )


def _fingerprint(sweep: Sweep) -> Fingerprint:
    settings = {
        ".".join(place): without_addresses(value) if isinstance(value, str) else value
        for place, value in flattened(sweep.settings).items()
    }
    return Fingerprint(settings, sweep.probes)
