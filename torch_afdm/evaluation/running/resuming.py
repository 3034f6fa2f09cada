"""A sweep's files: claiming them, and telling which stored points still hold."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from torch_afdm.arguments.warning import warn
from torch_afdm.parts.fingerprints import Fingerprint, changes, without_addresses
from torch_afdm.storage.names import OtherSettings, is_filled, under_fitting_name
from ..results.files import Row, reading, sibling
from ..results.outputs import claimed_output
from ..results.sweeps import Sweep, axis_of, incomplete, sweep_of
from .lineup import flattened


def open_sweep(empty: Sweep, output: str | Path, identity: Row, locks: ExitStack) -> Sweep:
    """Return the sweep with the stored points that still hold, and put its file in ``locks``.

    Parts that are described alike but act otherwise take the next digest of ``identity``.
    """

    def claim(name: Path) -> Sweep:
        path = sibling(name, ".json")
        sweep = replace(empty, path=path)
        with ExitStack() as lock:
            lock.enter_context(claimed_output(name, empty.kind))
            sweep = _resumed(sweep, path) if is_filled(path) else sweep
            locks.push(lock.pop_all())
        return sweep

    return under_fitting_name(output, identity, claim)


def fingerprint_of(sweep: Sweep) -> Fingerprint:
    """Return all that a sweep's points depend on."""
    settings = {
        ".".join(place): without_addresses(value) if isinstance(value, str) else value
        for place, value in flattened(sweep.settings).items()
    }
    return Fingerprint(settings, sweep.probes)


def _resumed(sweep: Sweep, path: Path) -> Sweep:
    with reading(path, sweep.kind) as content:
        stored = sweep_of(content, path)
        earlier = fingerprint_of(stored)
        stored.table()  # It fails on text for a number.
    now = fingerprint_of(sweep)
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
    points = [p for p in stored.points if vars(p)[axis] not in gaps]
    if unchecked := [v for v in stored.unchecked_snr_db if any(p.snr_db == v for p in points)]:
        warn(
            f"{path} has points without probes, as from a run without output. They cannot be "
            "checked against what the designers and other stages do now: if you have edited any, "
            "name another output"
        )
    return replace(sweep, points=points, targets=stored.targets, unchecked_snr_db=unchecked)
