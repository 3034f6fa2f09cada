"""A sweep's files: claiming them, and telling which stored points still hold."""

import hashlib
import itertools
import json
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from torch_afdm.arguments.warning import warn
from torch_afdm.parts.fingerprints import Fingerprint, changes, probe, without_addresses
from ..results.files import Row, claimed_output, reading, sibling
from ..results.sweeps import Sweep, axis_of, incomplete, sweep_of
from .lineup import Lineup, flattened
from .upgrades import in_common_terms, relabelled, sound_points

Opened = TypeVar("Opened")


class OtherSettings(ValueError):
    """A file holds another run. Its arguments are the path, and what differs."""

    def __str__(self) -> str:
        return "{} holds a run with {}: name another output, or delete it".format(*self.args)


def in_fitting_file(output: str | Path, settings: Row, use: Callable[[Path], Opened]) -> Opened:
    """Call a function with an output's JSON file, where ``{id}`` is a digest of the settings.

    Parts that are described alike but act otherwise take the next free digest.
    """
    for attempt in itertools.count():
        digest = hashlib.sha256(f"{json.dumps(settings)} {attempt}".encode()).hexdigest()[:8]
        try:
            return use(sibling(str(output).replace("{id}", digest), ".json"))
        except OtherSettings:
            if "{id}" not in str(output):
                raise
    raise AssertionError


def open_sweep(empty: Sweep, lineup: Lineup, output: str | Path, locks: ExitStack) -> Sweep:
    """Return the sweep with its probes, the points that still hold, and its file in ``locks``."""
    probes = {component.key: probe(component.respond) for component in lineup.components}

    def claim(path: Path) -> Sweep:
        sweep = replace(empty, path=path, probes=probes)
        with ExitStack() as lock:
            lock.enter_context(claimed_output(path, empty.kind))
            sweep = _resumed(sweep, path, lineup) if path.exists() else sweep
            locks.push(lock.pop_all())
        return sweep

    return in_fitting_file(output, empty.settings, claim)


def _resumed(sweep: Sweep, path: Path, lineup: Lineup) -> Sweep:
    with reading(path, sweep.kind) as content:
        stored = sweep_of(relabelled(content, sweep.settings["designers"]), path)
        earlier = _fingerprint(stored)
        stored.table()  # It fails on text for a number.
    earlier, now, fault = in_common_terms(stored, earlier, _fingerprint(sweep), lineup)
    if changed := changes(earlier, now):
        # A link's settings are named in full, and a designer or a receiver by its group.
        names = (key if key.startswith("links.") else key.partition(".")[0] for key in changed)
        listed = ", ".join(dict.fromkeys(names))
        raise OtherSettings(
            path, f"other settings ({listed}), or with stages that have changed since"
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
