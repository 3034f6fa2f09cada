"""The solver as a teacher."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torch_afdm.arguments.warning import warn
from torch_afdm.design.problem import Problem
from torch_afdm.design.solver import NMLSSPG
from torch_afdm.migrations import upgraded_target_set
from torch_afdm.numerics.seeds import stream
from torch_afdm.parts.base import settings_of
from torch_afdm.parts.fingerprints import Fingerprint, changes, describe
from torch_afdm.storage.stored import Format
from torch_afdm.waveform.afdm import AFDM, is_chirped

TARGETS = Format("target set", 2, ("settings",))


class Targets(NamedTuple):
    """Blocks and the solver's answers to them.

    Attributes:
        symbols: Complex ``[..., n]``.
        theta: Rotations in radians, or complex offsets, ``[..., n]``.
    """

    symbols: Tensor
    theta: Tensor


def solver_targets(
    problem: Problem, symbols: Tensor, iterations: int = 20, cache: str | Path | None = None
) -> Targets:
    """Solve blocks for a predictor to imitate. The same arguments give the same targets.

    Args:
        problem: What the solver minimises.
        symbols: Complex ``[..., n]``.
        iterations: Of the solver.
        cache: A safetensors file. It is written if missing, else read; one made for another
            problem, other symbols or other iterations is refused.
    """
    solver = NMLSSPG(problem, max_iter=iterations)
    if cache is None:
        return Targets(symbols, solver(symbols))
    now = _fingerprint(problem, symbols, iterations)
    region = problem.engine.region
    name, zeros = region.array_name, region.zeros(symbols)
    if not Path(cache).exists():
        theta = solver(symbols)
        TARGETS.save(cache, {**now.evidence, name: _as_real(theta)}, settings=now.settings)  # type: ignore[dict-item]
        return Targets(symbols, theta)
    tensors, fields = TARGETS.load(cache)
    own_terms = bool(problem.engine.overridden or problem.extra_terms)
    if (stored := upgraded_target_set(tensors, now.evidence["objective"], own_terms)) is None:
        warn(f"{cache} cannot be checked against this problem's terms, so it is not used")
        return Targets(symbols, solver(symbols))
    changed = changes(Fingerprint(fields["settings"], dict.fromkeys(now.evidence) | stored), now)
    if name not in stored:
        changed.append("the kind of perturbation")
    elif stored[name].shape != _as_real(zeros).shape:
        changed.append("shape")
    changed = [one for one in changed if one != "objective"] or changed  # It follows the rest.
    if changed:
        raise ValueError(
            f"{cache} was made for another problem: it differs in {', '.join(changed)}. "
            "Delete it, or name another file"
        )
    theta = torch.view_as_complex(stored[name]) if zeros.is_complex() else stored[name]
    return Targets(symbols, theta.to(symbols.device))


def _as_real(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


def _fingerprint(problem: Problem, symbols: Tensor, iterations: int) -> Fingerprint:
    afdm = problem.afdm
    settings: dict[str, object] = {"modulator": describe(afdm)}
    if is_chirped(afdm):
        settings = AFDM.settings(afdm)
    if problem.occupancy:
        settings["occupancy"] = problem.occupancy
    settings |= settings_of(problem, "mu", "acf", "oversampling", "distortion_weight")
    if problem.engine.train_blocks:
        settings |= settings_of(problem, "train_blocks", "prefix")
    tensors = {"symbols": _as_real(symbols)}
    for name, value in settings_of(problem, "theta_safe", "papr_weight", "lag_weights").items():
        tensors[name] = torch.as_tensor([] if value is None else value, dtype=torch.float64)
    if problem.max_offset is not None:
        tensors["max_offset"] = torch.as_tensor(problem.max_offset, dtype=torch.float64)
    if problem.reserved is not None:
        tensors["reserved"] = problem.reserved.double()
    # An amplifier can be any function, so it is known by what it does to a fixed signal.
    probe = torch.randn(256, dtype=torch.complex128, generator=stream("amplifier probe"))
    with torch.no_grad():
        pa = problem.pa if problem.distortion_weight else None
        tensors["pa"] = torch.view_as_real(probe if pa is None else pa(probe.to(symbols))).double()
        # So can a subclass's terms.
        angles = torch.rand(problem.n, generator=stream("objective probe")) - 0.5
        theta = problem.engine.region.like_rotations(symbols, angles)
        tensors["objective"] = problem(symbols, theta).double().mean()
    return Fingerprint(settings | {"iterations": iterations}, tensors)
