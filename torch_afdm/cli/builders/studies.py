"""The study that flags with several values describe."""

import json
import warnings
from collections.abc import Callable
from pathlib import Path

import torch_afdm.arguments.check as check
from torch_afdm import __version__
from torch_afdm.arguments.grids import combinations, grid_of
from torch_afdm.evaluation.measures.radar import Radar
from torch_afdm.evaluation.results.base import Result
from torch_afdm.evaluation.results.outputs import SWEEPS
from torch_afdm.evaluation.studies import StudyPlan
from torch_afdm.io.constellations import is_points_file
from torch_afdm.io.symbols import SymbolFile
from ..flags.options import Options
from .designers import build_designers
from .link import build_channel, build_code
from .problem import build_problem, theta_safe_of
from .radar import build_scene
from .run import open_symbols
from .tuning import within_limits

# These flags of compare take an SNR, and have the names of what they measure.
_SETTINGS = {"ber": "ber_snr_db", "pd": "pd_snr_db"}
_FLAGS = {setting: flag for flag, setting in _SETTINGS.items()}
# A study goes on with other values of these.
_FREE = ("config", "json", "output", "device", "snr_db", "ebno_db")


def plan_of(options: Options, measure: Callable[[Options], Result]) -> StudyPlan:
    """Return the plan, in which each value runs as it would alone."""
    lists = {flag: [_number(options, flag, one) for one in v] for flag, v in options.varied.items()}
    grid = grid_of({_SETTINGS.get(flag, flag): values for flag, values in lists.items()})
    for corner in combinations({flag: [min(v), max(v)] for flag, v in lists.items()}):
        _check(options.at(corner))

    def run(**values: float) -> Result:
        return measure(options.at({_FLAGS.get(name, name): v for name, v in values.items()}))

    def sweep(output: Path, distributed: bool, **values: float) -> Result:
        return measure(options.at(values).with_defaults(output=output, distributed=distributed))

    fixed = {k: v for k, v in options.values.items() if k not in (*_FREE, *options.varied)}
    settings = {"command": options.command, **json.loads(json.dumps(fixed))}
    if options.command in SWEEPS:
        return StudyPlan(sweep, grid, settings | {"per_bit": bool(options.get("ebno_db"))})
    # A flag may count as given even at its default value.
    seal = " ".join([__version__, *sorted(options.given - {*_FREE})])
    return StudyPlan(run, grid, settings, None if _reads_files(options) else seal)


def output_of(options: Options) -> str:
    """Return the name of a study's files. By default it is not that of a single run."""
    return (
        options.output if "output" in options.given else f"results/{options.command}-study-{{id}}"
    )


def _number(options: Options, flag: str, value: float | str) -> float:
    """Return a value, which is text only for a share of the safe angle."""
    if not isinstance(value, str):
        return value
    own = options.at({name: values[0] for name, values in options.varied.items()} | {flag: value})
    return theta_safe_of(own, _source(own))


def _check(options: Options) -> None:
    """Build what is quick to build, so that a value out of its range is refused before any run."""
    is_fitted = bool(options.pa_input or options.pa_output)  # That takes long.
    with warnings.catch_warnings(action="ignore"):  # Each run gives its own.
        if options.command == "power":
            options = within_limits(options)
        if is_fitted:
            options = options.with_defaults(pa_input=None, pa_output=None)
        problem = build_problem(options, _source(options))
        if not (is_fitted or options.command == "power"):
            build_designers(options, problem)
        build_channel(options)
        if "code_rate" in options:
            build_code(options)
        if options.command == "cfar":
            Radar(build_scene(options), options.n)
            check.fraction("pfa", options.pfa)


def _source(options: Options) -> SymbolFile | None:
    return open_symbols(options.symbols, options) if options.get("symbols") else None


def _reads_files(options: Options) -> bool:
    """Tell whether a result may depend on a user's files or code, which can change."""
    files = map(options.get, ("checkpoint", "model", "symbols", "pa_input", "pa_output"))
    sources = (part.source for named in options.named for part in named.chain)
    receivers = [*(options.get("receivers") or ()), options.get("receiver") or ""]
    own_receivers = (name for name in receivers if "." in name or ":" in name)
    return any([*files, *sources, *own_receivers, is_points_file(options.constellation)])
