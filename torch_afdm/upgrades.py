"""All that is known of older releases. What they stored is brought up to date here, as it loads.

Release 0.1 wrote version 1 of each format, release 0.2 version 2, and release 0.3 version 3 of
results. This file imports none of the packages, so any part of it may call here; it knows classes
by their names.
"""

import functools
import operator
import re
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakSet

from torch_afdm.warning import warn

Class = TypeVar("Class", bound=type)

# Programs and pickles

_MOVED = {
    "evaluation": {"power_results": "results", "loading": "results"},
    "design.terms": {"distortion": "amplified", "leakage": "amplified", "zone": "sidelobes"},
}


def keep_old_modules(package: str) -> None:
    """Let pickles and programs find what has moved within a package, which is already loaded."""
    for old, new in _MOVED[package.removeprefix("torch_afdm.")].items():
        sys.modules[f"{package}.{old}"] = sys.modules[f"{package}.{new}"]
        setattr(sys.modules[package], old, sys.modules[f"{package}.{new}"])


def with_old_names(sender: Class) -> Class:
    """Give ``Sender`` the names of release 0.2 too, as attributes and as an argument."""
    initialise = vars(sender)["__init__"]

    @functools.wraps(initialise)
    def accept_old(self: object, *values: object, **named: object) -> None:
        if "told" in named:
            named["side_information"] = named.pop("told")
        initialise(self, *values, **named)

    sender.__init__ = accept_old  # type: ignore[misc]
    for old, new in {"told": "side_information", "habits": "statistics"}.items():
        setattr(sender, old, property(operator.attrgetter(new)))
    return sender


def pickled(module: object, state: dict[str, Any], **defaults: object) -> dict[str, object]:
    """Return a module's pickled state without what is gone, and with defaults for what is new."""
    if _is(module, "Problem"):
        defaults |= {"dopplers": None, "leakage_weight": 0.0, "extra_terms": ()}
        state = {k: state[k] for k in state if k not in ("_kernels", "_bounds32", "_term_names")}
    if _is(module, "Link"):
        defaults |= dict.fromkeys(("receiver", "frame", "estimator"))
    return {k: v for k, v in defaults.items() if k not in state["_modules"]} | state


class Dropped:
    """Stands in for the kernels' tables, which release 0.1 pickled with a model."""

    def __new__(cls, *fields: object) -> "Dropped":
        return super().__new__(cls)


# Results

# The predictors whose checkpoint and steps load_predictor chose.
DEFAULT_PREDICTORS: WeakSet[object] = WeakSet()
# The settings of a scene that a file lists only if they are set.
LATER_SCENE_SETTINGS = ("detector", "blocks", "prefix", "regularisation", "max_doppler")


def results(content: dict[str, Any], path: Path) -> dict[str, Any]:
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
    if has_outdated_evm(version) and (names := _with_equalized_evm(content)):
        warn(
            f"the equalizer behind the EVM in {path} was fitted to the designed data, and forgave "
            f"a design's own tilt. The figures of {', '.join(names)} may be too good: run it again"
        )
    return content


def has_outdated_evm(version: int) -> bool:
    """Tell whether the equalizer of a file's EVM was fitted to the designed data."""
    return version < 4


def _with_equalized_evm(content: dict) -> list[str]:
    """Return who has an equalized EVM in a file, but for the plain modulators."""
    column = "evm" if content["format"].endswith("power") else "equalized_evm_db"
    rows = {row["designer"]: row for row in content.get("designers", ())}
    rows |= content.get("amplifier") or {}
    if column == "evm" and content["format_version"] < 3:  # It had no equalizer.
        return []
    plain = re.compile(r"conventional|ofdm|ocdm|single-carrier|otfs(:\d+)?")
    return [k for k, row in rows.items() if row.get(column) is not None and not plain.fullmatch(k)]


def relabelled(content: dict, labels: Iterable[str]) -> dict:
    """Return a sweep's file under today's labels, which note in brackets what is untrained."""
    stored = content["settings"]["designers"]
    new = {label.rpartition(" (")[0]: label for label in labels if label not in stored}
    if content["format_version"] > 3 or not new.keys() & stored.keys():
        return content
    probes = {f"designers.{old}": f"designers.{label}" for old, label in new.items()}
    content["settings"]["designers"] = {new.get(name, name): stored[name] for name in stored}
    content["probes"] = {probes.get(key, key): v for key, v in content["probes"].items()}
    for point in content["points"]:
        point["designer"] = new.get(point["designer"], point["designer"])
    return content


def added_since(version: int) -> tuple[str, ...]:
    """Return the attributes of modules that the descriptions in a sweep's file did not cover."""
    return ("leakage_weight",) if version == 1 else ()


def stored_name(module: object) -> str:
    """Return the name that descriptions give a module's class. They outlive its renaming."""
    name = type(module).__name__
    return "Layer" if name == "PerturbedAFDM" else name


def fault_of_stage(version: int, parts: Iterable[Any]) -> str | None:
    """Return why a sweep's stored points may be wrong for a stage with these modules, if so."""
    for part in parts if version < 4 else ():
        if _is(part, "PilotEstimator"):
            return _fault_of_estimator(version)
        if version > 2:
            continue
        if _is(part, "Subband"):
            return "the frame's empty subcarriers fell on a rival's samples"
        if _is(part, "ReplayReceiver"):
            return "replay was overconfident at a low SNR"
        if _is(part, "MemoryPolynomialPA") and part.drift:
            return "the amplifier's fit kept the carrier's drift"
        if version > 1:
            continue
        if _is(part, "RappPA") and part.nominal_power != 1:
            return "nominal_power did not scale the phase curve"
        if _is(part, "MemoryPolynomialPA") and part.bandwidth is not None:
            return "the amplifier's fit was neither aligned nor regularised"
        if _is(part, "Problem") and part.engine.overridden:
            return "a term could be taken for another of its name"
        if _is(part, "GPS", "PerSlot") and "problem" in dict(part.named_children()):
            return "the baselines ignored the objective and the pilots"
        if _is(part, "Bounded") and part.side_information_bits:
            return "a loaded designer lost its side information"
        if part in DEFAULT_PREDICTORS:
            return "the default predictor was another one (its checkpoint can still be named)"
    return None


def fault_of_sweep(version: int, settings: Mapping[str, Any], stages: Any) -> str | None:
    """Return why all the stored points of a sweep with these ``Stages`` are wrong, if they are."""
    if "scene" not in settings:
        if version < 3 and stages.have_framed_ofdm():
            return "the MMSE receiver made too many errors with OFDM in a frame"
        if version < 3 and stages.have_own_forward():
            return "the link skipped the layer's forward"
        # The probe of an estimator, at 12 dB, may not show this.
        estimators = (stage.part for stage in stages if _is(stage.part, "PilotEstimator"))
        if version < 4 and any(estimator.refinements for estimator in estimators):
            return _fault_of_estimator(version)
        by_llrs = settings.keys() & {"receivers", "frame", "estimator", "code"}
        if version < 4 and by_llrs and stages.have_unsafe_rotations():
            return "beyond the safe angle, the LLRs grew sure of errors as the SNR rose"
        if version < 4 and "code" in settings and _equalizes_fades_again(stages):
            return "in a deep fade, the LLRs grew sure of errors as the SNR rose"
        return None
    if version == 1 and any(settings["scene"]["dopplers"] or ()):
        return "moving targets were sought at rest"
    if version < 3 and stages.crowded:
        return "one peak could count for two targets"
    if version == 1 and settings["scene"]["acf"] == "periodic" and not stages.afdm.is_cyclic:
        return "the matched filter took the prefix to be cyclic"
    return None


def _equalizes_fades_again(stages: Any) -> bool:
    """Tell whether a sweep has a channel, and EP or a frame, with which MMSE takes two passes."""
    fades = any(stage.key == "channel" and stage.part is not None for stage in stages)
    has_ep = any(_is(stage.part, "EPReceiver") for stage in stages)
    return fades and (has_ep or stages.frame.count < stages.frame.n)


def _fault_of_estimator(version: int) -> str:
    fault = "the estimator's refinements were overconfident at a low SNR"
    return fault if version == 3 else f"{fault}, and with pilots that have no guards"


def stopped_early(version: int, point: Mapping[str, Any], settings: Mapping[str, Any]) -> bool:
    """Tell whether a stored point may have ended before it had enough blocks with errors.

    The file does not count those, but few of them leave a wide interval.
    """
    if version > 1 or point["blocks"] >= settings["max_blocks"]:
        return False
    wide = point["low"] < point["rate"] * (1 - 2 / (settings["target_errors"] / 10) ** 0.5)
    few = point["blocks"] < min(settings["target_errors"], 100)
    return few or (point["measure"] == "ber" and wide)


# Training


def recipe(setting: object) -> object:
    """Drop what is unset, as each setting that is newer than a training state was in its run."""
    if isinstance(setting, dict):
        return {name: recipe(value) for name, value in setting.items() if value} or None
    if isinstance(setting, list):
        return list(map(recipe, setting)) if any(setting) else None
    return setting or None


def training_state(state: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return a training state in today's form."""
    if not state.get("contents"):
        warn(
            f"{path} is of format version 1, so the run's files and its designer's code cannot be "
            "checked: if you have edited any, give --overwrite true"
        )
    return {"contents": {}} | state


def target_set(stored: dict[str, Any], objective: object, own: bool) -> dict[str, Any] | None:
    """Return a target set in today's form, or None if it cannot be checked against a problem.

    Version 1 knew a problem by its settings alone, and those say nothing of a user's ``own`` terms.
    """
    return None if own and "objective" not in stored else {"objective": objective} | stored


def without_later_ranges(coverage: Mapping[str, list[float]]) -> dict[str, object]:
    """Return a checkpoint's ranges in a form that release 0.1 can read too, wherever it can."""
    given = {name: span for name, span in coverage.items() if span is not None}
    return {k: v for k, v in given.items() if k not in ("leakage_weight", "doppler") or any(v)}


def _is(part: object, *names: str) -> bool:
    own = (kind for kind in type(part).__mro__ if kind.__module__.startswith("torch_afdm."))
    return any(kind.__name__ in names for kind in own)
