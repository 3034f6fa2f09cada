"""The solver as a teacher."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_afdm.design.problem import Problem
from torch_afdm.design.solver import NMLSSPG
from torch_afdm.seeds import stream
from torch_afdm.stored import Format

TARGETS = Format("target set", 2, ("settings",))


class Targets(NamedTuple):
    """Blocks and the solver's answers to them.

    Attributes:
        symbols: Complex ``[..., n]``.
        theta: Rotations in radians, ``[..., n]``.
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
    settings, tensors = _identity(problem, symbols, iterations)
    if not Path(cache).exists():
        theta = solver(symbols)
        TARGETS.save(cache, tensors | {"theta": theta}, settings=settings)
        return Targets(symbols, theta)
    stored, fields = TARGETS.load(cache)
    if "objective" not in stored:  # Version 1 knew a problem by its settings alone.
        if not (problem.engine.overridden or problem.extra_terms):
            del tensors["objective"]
        else:
            warnings.warn(
                f"{cache} cannot be checked against this problem's terms, so it is not used",
                stacklevel=2,
            )
            return Targets(symbols, solver(symbols))
    differing = [name for name in settings if fields["settings"].get(name) != settings[name]]
    differing += [name for name in tensors if not _same(stored.get(name), tensors[name])]
    differing = [name for name in differing if name != "objective"] or differing
    if "theta" not in stored or stored["theta"].shape != symbols.shape:
        differing.append("shape")
    if differing:
        raise ValueError(
            f"{cache} was made for another problem: it differs in {', '.join(differing)}. "
            "Delete it, or name another file"
        )
    return Targets(symbols, stored["theta"].to(symbols.device))


def _identity(
    problem: Problem, symbols: Tensor, iterations: int
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Return all that the targets depend on."""
    settings = {name: getattr(problem.afdm, name) for name in ("n", "c1", "c2")}
    for name in ("mu", "acf", "oversampling", "distortion_weight"):
        settings[name] = getattr(problem, name)
    tensors = {"symbols": torch.view_as_real(symbols.resolve_conj())}
    for name in ("theta_safe", "papr_weight", "lag_weights"):
        value = getattr(problem, name)
        tensors[name] = torch.as_tensor([] if value is None else value, dtype=torch.float64)
    # An amplifier can be any function, so it is known by what it does to a fixed signal.
    probe = torch.randn(256, dtype=torch.complex128, generator=stream("amplifier probe"))
    with torch.no_grad():
        pa = problem.pa if problem.distortion_weight else None
        tensors["pa"] = torch.view_as_real(probe if pa is None else pa(probe.to(symbols))).double()
        # So can a subclass's terms.
        angles = torch.rand(problem.n, generator=stream("objective probe")) - 0.5
        tensors["objective"] = problem(symbols, angles).double().mean()
    return settings | {"iterations": iterations}, tensors


def _same(stored: Tensor | None, wanted: Tensor) -> bool:
    return (
        stored is not None
        and (stored.shape, stored.dtype) == (wanted.shape, wanted.dtype)
        and torch.allclose(stored, wanted.cpu(), rtol=1e-5, atol=1e-7)
    )
