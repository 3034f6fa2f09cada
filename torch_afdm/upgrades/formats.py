"""Stored files of earlier releases, in today's form."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch_afdm.arguments.warning import warn


def upgraded_results(content: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return a file of results in today's form. Its ``format_version`` stays as it was."""
    version = content["format_version"]
    if version == 1 and "points" in content:
        snrs = list(dict.fromkeys(point["snr_db"] for point in content["points"]))
        return content | {"probes": {}, "unchecked_snr_db": snrs}
    if version < 3 and content["format"].endswith("compare"):
        content["settings"].setdefault("reference", "the solver")
        if any(row["evm_db"] is not None for row in content["designers"]):
            warn(
                f"the EVM and ACLR in {path} are means over each block's own ratio. Today powers "
                "are summed over the blocks: run compare again before you mix the two"
            )
    if version < 3 and content["format"].endswith("power"):
        settings = content["settings"]
        if settings["frame"] != "None" or not settings["pa"].startswith("RappPA"):
            warn(
                f"the EVM in {path} was taken without an equalizer, and it, the power and the "
                "rivals ignored any frame: run power again"
            )
    if version < 5 and content["format"].endswith("compare") and _may_have_moved_pilots(content):
        warn(
            f"in {path}, a designer could move the frame's pilots unless its own bounds froze "
            "them, which flatters it. If they did not, run compare again"
        )
    if version < 5 and (names := _with_miscounted_link(content)):
        warn(
            f"in {path}, the link of {', '.join(names)} is outdated: run it again. The receiver "
            "counted ACE's outward moves as noise, and no net gain counted side information"
        )
    if has_outdated_evm(version) and (names := _with_equalized_evm(content)):
        warn(
            f"the equalizer behind the EVM in {path} was fitted to the designed data, and forgave "
            f"a design's own tilt. The figures of {', '.join(names)} may be too good: run it again"
        )
    return content


def has_outdated_evm(version: int) -> bool:
    """Tell whether the equalizer of a file's EVM was fitted to the designed data."""
    return version < 4


def _may_have_moved_pilots(content: dict) -> bool:
    """The command gave each designer the frame's bounds. Only the function records a problem."""
    settings = content["settings"]
    if "problem" not in settings or not re.search("pilots=[1-9]", settings.get("frame") or ""):
        return False
    return any(description != "None" for description in settings["designers"].values())


def _with_miscounted_link(content: dict) -> list[str]:
    """Return who in a file has an error rate or an SNR that has been corrected since."""
    kind, settings = content["format"].rpartition(" ")[2], content.get("settings", {})
    rows = content.get("designers", ())
    has_ber = kind == "ber" or any(key.startswith("ber") for row in rows for key in row)
    if not (has_ber or kind == "power"):
        return []
    pattern = r"ace\b|ActiveConstellationExtension"
    if kind == "power":
        pattern += r"|gps\b|GPS|per-slot|PerSlot"
    described = settings.get("designers")
    if not isinstance(described, dict):  # The command's own flags list them.
        described = {row["designer"]: row["designer"] for row in rows}
    return [name for name, text in described.items() if re.match(pattern, str(text))]


def _with_equalized_evm(content: dict) -> list[str]:
    """Return who has an equalized EVM in a file, but for the plain modulators."""
    column = "evm" if content["format"].endswith("power") else "equalized_evm_db"
    rows = {row["designer"]: row for row in content.get("designers", ())}
    rows |= content.get("amplifier") or {}
    if column == "evm" and content["format_version"] < 3:  # It had no equalizer.
        return []
    plain = re.compile(r"conventional|ofdm|ocdm|single-carrier|otfs(:\d+)?")
    return [k for k, row in rows.items() if row.get(column) is not None and not plain.fullmatch(k)]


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


def without_later_ranges(coverage: Mapping[str, list[float]]) -> dict[str, object]:
    """Return a checkpoint's ranges in a form that release 0.1 can read too, wherever it can."""
    given = {name: span for name, span in coverage.items() if span is not None}
    return {k: v for k, v in given.items() if k not in ("leakage_weight", "doppler") or any(v)}
