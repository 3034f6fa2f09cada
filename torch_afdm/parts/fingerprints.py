"""Telling whether stored work still holds, for sweeps, training runs and target sets alike."""

import hashlib
import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_afdm.migrations import stored_name
from torch_afdm.numerics.seeds import kept_generators, stream
from .base import Part
from .roles import is_ours

Probe = list[float]
# What a part does or holds: a probe, the digest of a file, or values. None is unknowable.
Evidence = Probe | str | Tensor | None
_PROJECTIONS = 4


class Fingerprint(NamedTuple):
    """All that some work depends on, by name."""

    settings: Mapping[str, object]  # plain values and descriptions
    evidence: Mapping[str, Evidence]


def changes(earlier: Fingerprint, now: Fingerprint, tolerance: float = 1e-5) -> list[str]:
    """Return the names of all that differs. Evidence decides wherever both sides have it.

    So a file may move and a class may be renamed, but an edit of their contents is noticed.
    """

    def is_same(name: str) -> bool:
        alike = earlier.settings.get(name) == now.settings.get(name)
        if name not in earlier.evidence or name not in now.evidence:
            return alike
        old, new = earlier.evidence[name], now.evidence[name]
        return alike and old is new if old is None or new is None else _agree(old, new, tolerance)

    names = dict.fromkeys([*now.settings, *earlier.settings, *now.evidence])
    return [name for name in names if not is_same(name)]


def check_shared(ranks: Sequence[Fingerprint], tolerance: float = 1e-5) -> None:
    """Require that the processes which share some work all have the same to do."""
    for rank, other in enumerate(ranks[1:], 1):
        if changed := changes(ranks[0], other, tolerance):
            raise ValueError(
                f"the processes share this run, but rank {rank} has other settings than rank 0 "
                f"({', '.join(changed)}): give all the same, or let each run alone"
            )


def probe(answer: Callable[[torch.Generator], Tensor]) -> Probe | None:
    """Return random projections of an answer, or None if it differs from one call to the next.

    Unlike a digest, they survive a change of rounding. ``answer`` gets a generator for its input.
    """
    first, second = _project(answer), _project(answer)
    return first if _agree(first, second, 1e-5) else None


def describe(part: object) -> str:
    """Return a text that changes when a module's settings or weights do.

    Stored files and their default names hold these texts, so the method must stay as it is.
    """
    if not isinstance(part, nn.Module):
        return getattr(part, "__qualname__", None) or without_addresses(repr(part))
    kind = stored_name(part)
    digest = hashlib.sha256(repr(part).replace(type(part).__name__, kind, 1).encode())
    settings = [value for module in part.modules() for value in _settings(module).values()]
    for value in (*settings, *part.state_dict().values()):
        if isinstance(value, Tensor) and not value.is_meta:
            digest.update(repr(value.cpu().tolist()).encode())
        elif isinstance(value, int | float | str):
            digest.update(repr(value).encode())
    return f"{kind} {digest.hexdigest()[:16]}"


def _settings(module: nn.Module) -> dict[str, object]:
    """Return those that one of our parts states. Of any other, all public attributes count."""
    if isinstance(module, Part) and is_ours(module):
        return module.settings()
    public = {name: value for name, value in vars(module).items() if not name.startswith("_")}
    return {name: value for name, value in public.items() if name != "training"}


def without_addresses(description: str) -> str:
    """Drop what differs between two processes in the description of one object."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", description)


def _agree(old: Evidence, new: Evidence, tolerance: float) -> bool:
    """Tell whether two pieces of evidence differ by no more than rounding."""
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        alike = (old.shape, old.dtype) == (new.shape, new.dtype)
        return alike and torch.allclose(old.cpu(), new.cpu(), rtol=tolerance, atol=1e-7)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and math.dist(old, new) <= tolerance * math.hypot(*old)
    return old == new


def _project(answer: Callable[[torch.Generator], Tensor]) -> Probe:
    with torch.no_grad(), kept_generators(), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(0)
        values = answer(stream("probe")).cpu().to(torch.complex128).flatten()
    values = torch.view_as_real(values.resolve_conj()).flatten().nan_to_num(0, 0, 0)
    generator = stream("projections")
    sums = (
        values @ torch.randn(len(values), dtype=torch.float64, generator=generator)
        for _ in range(_PROJECTIONS)
    )
    return [float(f"{total:.7g}") for total in sums]
