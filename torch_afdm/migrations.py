"""What earlier releases stored, brought up to date as it loads. No other module knows of them.

Release 0.1 wrote version 1 of each format, 0.2 version 2, and 0.3 version 3 of results. Versions 4
and 5 of results mark corrections, and up to 0.4 they lack ``written_by``. A result knows its parts
only by their descriptions, which start with the name of the class. So where a fault depends on more
than that, its warning says "if".
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torch_afdm.arguments.warning import warn

# The classes of ours that a sweep of version 4 or before may name as a designer.
_TRANSMITTERS = {"None", "AFDM", "OTFS", "SingleCarrier", "Subband"}
_TRANSMITTERS |= {"ClipAndFilter", "ActiveConstellationExtension"}
_DESIGNERS = {"NMLSSPG", "GPS", "PerSlot", "WarmStart", "Bounded", "Layer"}
_DESIGNERS |= {"UnrolledPredictor", "AnyDepthPredictor", "DirectPredictor"}
_MOVED_PILOTS = "a designer could move the frame's pilots, if its own bounds did not freeze them"


def upgraded_results(content: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return a file of results in today's form, and warn of each corrected fault that it may have.

    ``measured_in_version`` stays with a result that is saved again, and so do the warnings
    that follow from it.
    """
    version = content.setdefault("measured_in_version", content["format_version"])
    kind = content["format"].rpartition(" ")[2]
    if version == 1 and "points" in content:
        snrs = list(dict.fromkeys(point["snr_db"] for point in content["points"]))
        content |= {"probes": {}, "unchecked_snr_db": snrs}
    if version < 3 and kind == "compare":
        content["settings"].setdefault("reference", "the solver")
    faults = list(_FAULTS[kind](content, version)) if version < 5 and kind in _FAULTS else []
    if "written_by" not in content:
        faults += _files_of_one_name(content["settings"])
    for fault in faults:
        warn(f"{path} was measured before a correction, so run it again: {fault}")
    return content


def figure_mark(content: Mapping[str, object], mark: str) -> str:
    """Return the text that the figures beside a result's JSON hold, where today's hold ``mark``."""
    return "Matplotlib" if content and "written_by" not in content else mark


def stored_name(module: object) -> str:
    """Return the name that descriptions give a module's class. They outlive its renaming."""
    name = type(module).__name__
    return "Layer" if name == "PerturbedAFDM" else name


def without_unset(setting: object) -> object:
    """Drop what is unset, as each setting that is newer than a training state was in its run."""
    if isinstance(setting, dict):
        return {name: without_unset(value) for name, value in setting.items() if value} or None
    if isinstance(setting, list):
        return list(map(without_unset, setting)) if any(setting) else None
    return setting or None


def upgraded_training_state(state: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return a training state in today's form."""
    if not state.get("contents"):
        warn(
            f"{path} is of format version 1, so the run's files and its designer's code cannot be "
            "checked: if you have edited any, give --overwrite true"
        )
    return {"contents": {}} | state


def upgraded_target_set(
    stored: dict[str, Any], objective: object, own: bool
) -> dict[str, Any] | None:
    """Return a target set in today's form, or None if it cannot be checked against a problem.

    Version 1 knew a problem by its settings alone, and those say nothing of a user's ``own`` terms.
    """
    return None if own and "objective" not in stored else {"objective": objective} | stored


def _files_of_one_name(settings: dict) -> Iterator[str]:
    names = [*(settings.get("designers") or ()), *(settings.get("receivers") or ())]
    files = {Path(file) for name in names for file in re.findall(r"([^=+]+\.py):", name)}
    for name, count in Counter(file.name for file in files).items():
        if count > 1:
            yield f"of the files named {name}, the first was used for all"


def _faults_of_compare(content: dict, version: int) -> Iterator[str]:
    settings, rows = content["settings"], content["designers"]
    if version < 3 and any(row["evm_db"] is not None for row in rows):
        yield "its EVM and ACLR are means of each block's own ratio, where today's sum the powers"
    # The command gave each designer the frame's bounds. Only the function records a problem.
    if "problem" in settings and _count(settings, "pilots") and _classes(settings) != {"None"}:
        yield _MOVED_PILOTS
    if any(key.startswith("ber") for row in rows for key in row):
        yield from _outward_moves(content)
    if version < 4:
        yield from _forgiven_tilt({row["designer"]: row.get("equalized_evm_db") for row in rows})


def _faults_of_power(content: dict, version: int) -> Iterator[str]:
    settings = content["settings"]
    if version < 3 and (settings["frame"] != "None" or not settings["pa"].startswith("RappPA")):
        yield "its EVM had no equalizer, and the EVM, the power and the rivals ignored any frame"
    yield from _outward_moves(content)
    if names := _named(content, r"GPS|PerSlot"):
        yield f"the net gain of {names} did not count the side information"
    if version == 3:
        yield from _forgiven_tilt({row["designer"]: row["evm"] for row in content["designers"]})


def _faults_of_ber(content: dict, version: int) -> Iterator[str]:
    settings = content["settings"]
    designers, receivers = _classes(settings), _classes(settings, "receivers")
    yield from _faults_of_sweep(content, version)
    yield from _outward_moves(content)
    if version < 3 and _count(settings, "empty") and _named(content, "OTFS|SingleCarrier"):
        yield "the frame's empty subcarriers fell on a rival's samples"
    is_ofdm = _chirp(settings)[1] == 0 or any("ofdm" in name for name in settings["designers"])
    if version < 3 and "frame" in settings and is_ofdm:
        yield "the MMSE receiver made too many errors with OFDM in a frame"
    if version < 3 and "ReplayReceiver" in receivers:
        yield "replay was overconfident at a low SNR"
    if version < 4:
        yield from _overconfident_llrs(settings)
    if own := designers - _TRANSMITTERS - _DESIGNERS:
        yield (
            f"if {' or '.join(sorted(own))} wraps a layer or is a subclass of one, the link may "
            "have missed its forward or its theta"
        )
    if own and any("ebno_db" in point for point in content["points"]):
        yield "Eb/N0 is wrong for a transmitter of yours, if that changes a block's energy"
    linear = {"mmse": "MMSEReceiver", "informed": "InformedReceiver"}
    for name, text in settings.get("receivers", {}).items():
        if text.split()[0] in linear.values() and name not in linear:
            yield f"if {name} has your own equalizer, it did less than with ours"


def _overconfident_llrs(settings: dict) -> Iterator[str]:
    if settings.get("estimator", "").startswith("PilotEstimator"):
        yield "the estimator was overconfident at a low SNR"
    # Without any of these, the nearest point was taken. The default bound is safe for up to QPSK.
    by_llrs = settings.keys() & {"receivers", "frame", "estimator", "code"}
    is_dense = not settings["constellation"].startswith(("bpsk", "qpsk"))
    if by_llrs and is_dense and _classes(settings) - _TRANSMITTERS:
        yield "if a design rotates to the safe angle or beyond, the LLRs grew sure of errors"
    equalizes_again = "frame" in settings or "EPReceiver" in _classes(settings, "receivers")
    if "code" in settings and settings["channel"] != "None" and equalizes_again:
        yield "in a deep fade, the LLRs grew sure of errors as the SNR rose"


def _faults_of_cfar(content: dict, version: int) -> Iterator[str]:
    settings = content["settings"]
    scene, (n, c1) = settings["scene"], _chirp(settings)
    yield from _faults_of_sweep(content, version)
    if version == 1 and any(scene["dopplers"] or ()):
        yield "moving targets were sought at rest"
    turns = c1 * n * (1 if n % 2 else 2)  # With a whole number, the prefix is cyclic.
    if version == 1 and scene["acf"] == "periodic" and abs(turns - round(turns)) > 1e-9:
        yield "the matched filter took the prefix to be cyclic"
    gaps = (abs(a - b) for a, b in itertools.combinations(scene["delays"], 2))
    if version < 3 and any(gap <= 3 for gap in gaps):
        yield "one peak could count for two targets, if their lobes touch"
    if _count(settings, "pilots") and _classes(settings) - _TRANSMITTERS:
        yield _MOVED_PILOTS


def _faults_of_sweep(content: dict, version: int) -> Iterator[str]:
    """Yield those that BER and CFAR sweeps share."""
    settings = content["settings"]
    pa = settings.get("pa", "")
    if version == 1 and any(_stopped_early(point, settings) for point in content["points"]):
        yield "a point could stop on too few blocks with errors"
    if version == 1 and pa.startswith("RappPA") and "nominal_power=1.0," not in pa:
        yield "nominal_power did not scale the amplifier's phase curve"
    if version == 1 and (names := _named(content, "GPS|PerSlot")):
        yield f"{names} ignored the objective and any pilots"
    if version == 1 and (names := _named(content, "Bounded")):
        yield f"if {names} has side information, it was lost"
    if version < 3 and pa.startswith("MemoryPolynomialPA"):
        unaligned = ", and was neither aligned nor regularised" * (version == 1)
        yield f"if the amplifier was fitted to a capture, the fit kept any drift{unaligned}"
    if version < 4:
        rows = content.get("amplifier") or {}
        yield from _forgiven_tilt({name: row["equalized_evm_db"] for name, row in rows.items()})


def _stopped_early(point: dict, settings: dict) -> bool:
    """Tell whether a point may have ended before it had enough blocks with errors.

    The file does not count those, but few of them leave a wide interval.
    """
    if point["blocks"] >= settings["max_blocks"]:
        return False
    target = settings["target_errors"]
    wide = point["low"] < point["rate"] * (1 - 2 / (target / 10) ** 0.5)
    return point["blocks"] < min(target, 100) or (point["measure"] == "ber" and wide)


def _outward_moves(content: dict) -> Iterator[str]:
    if names := _named(content, r"ace\b|ActiveConstellationExtension"):
        yield f"the receiver counted the outward moves of {names} as noise"


def _forgiven_tilt(evms: Mapping[str, float | None]) -> Iterator[str]:
    plain = re.compile(r"conventional|ofdm|ocdm|single-carrier|otfs(:\d+)?")
    if names := [k for k, evm in evms.items() if evm is not None and not plain.fullmatch(k)]:
        yield f"the equalizer behind the EVM of {', '.join(names)} forgave a design's own tilt"


def _named(content: dict, pattern: str) -> str:
    """Return the names of the designers whose descriptions start so."""
    described = content["settings"].get("designers")
    if not isinstance(described, dict):  # The command's own flags list them.
        described = {row["designer"]: row["designer"] for row in content["designers"]}
    return ", ".join(name for name, text in described.items() if re.match(pattern, str(text)))


def _classes(settings: dict, group: str = "designers") -> set[str]:
    return {text.split()[0] for text in settings.get(group, {}).values()}


def _count(settings: dict, use: str) -> int:
    """Return how many of a frame's subcarriers are pilots, or empty."""
    found = re.search(rf"{use}=(\d+)", settings.get("frame") or "")
    return int(found[1]) if found else 0


def _chirp(settings: dict) -> tuple[int, float]:
    """Return n and c1 of a sweep's AFDM. Another modulator has a cyclic prefix, as c1 = 1 has."""
    found = re.search(r"n=(\d+), c1=([^,]+)", settings["afdm"])
    return (int(found[1]), float(found[2])) if found else (1, 1.0)


_FAULTS = {
    "compare": _faults_of_compare,
    "power": _faults_of_power,
    "ber": _faults_of_ber,
    "cfar": _faults_of_cfar,
}
