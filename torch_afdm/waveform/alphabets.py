"""The geometry of constellations: where the named ones lie, and how far any may be moved."""

import math
import re

import torch
from torch import Tensor

from .spectral import phasor, power

MAX_POINTS = 1024
_ALIASES = {"bpsk": "2pam", "qpsk": "4qam", "2psk": "2pam"}


def bits_of(labels: Tensor, width: int) -> Tensor:
    """Return the bits ``[..., width]`` of integer labels, most significant first."""
    return labels.unsqueeze(-1) >> torch.arange(width - 1, -1, -1, device=labels.device) & 1


def bit_llrs(scores: Tensor) -> Tensor:
    """Return ``ln P(1) / P(0)``, ``[..., m * k]``, for log-likelihoods ``[..., m, 2^k]``."""
    width, ratios = scores.shape[-1].bit_length() - 1, []
    scores = scores.movedim(-1, 0).contiguous()  # Torch reduces a short last axis slowly.
    for bit in range(width):
        sides = scores.unflatten(0, (2**bit, 2, 2 ** (width - bit - 1)))
        zero, one = sides.logsumexp((0, 2))
        ratios.append(one - zero)
    return torch.stack(ratios, -1).flatten(-2)


def point_probabilities(llr: Tensor, width: int) -> Tensor:
    """Return the points' probabilities ``[..., m, 2^width]`` for LLRs ``[..., m * width]``."""
    bits = bits_of(torch.arange(2**width, device=llr.device), width).to(llr)
    return (llr.unflatten(-1, (-1, width)) @ bits.T).softmax(-1)


def is_size(count: int) -> bool:
    """Tell whether a constellation can have ``count`` points."""
    return 2 <= count <= MAX_POINTS and count.bit_count() == 1


def named_points(name: str) -> Tensor:
    """Return the points of a named constellation in label order: complex128, any scale."""
    key = re.sub(r"[-_ ]", "", name.lower())
    key = re.sub(r"^(qam|psk|pam)(\d+)$", r"\2\1", key)
    key = _ALIASES.get(key, key)
    if (grid := re.fullmatch(r"(\d+)x(\d+)qam", key)) and is_size(int(grid[1]) * int(grid[2])):
        return _grid(int(grid[1]).bit_length() - 1, int(grid[2]).bit_length() - 1)
    if (plain := re.fullmatch(r"(\d+)(qam|psk|pam)", key)) and is_size(int(plain[1])):
        width = int(plain[1]).bit_length() - 1
        if plain[2] == "psk":
            place = torch.arange(2**width)
            gray = place ^ (place >> 1)
            return phasor(2 * math.pi * gray.argsort().double() / 2**width)
        return _grid(width, 0) if plain[2] == "pam" else _grid(width - width // 2, width // 2)
    raise ValueError(
        f"constellation {name!r} is unknown: use bpsk, qpsk, or a name like 8psk, 4pam, 16qam or "
        f"8x2qam, with a power of two up to {MAX_POINTS} points"
    )


def safe_angle(points: Tensor) -> float:
    """Return the least rotation, in radians, that takes a point to a decision boundary."""
    return float(safe_angles(points).min())


def safe_angles(points: Tensor) -> Tensor:
    """Return that rotation for each point, ``[points]``. Points that coincide count as one."""
    point, rival = points[:, None], points[None, :]
    # Rotated by phi, a point is on the bisector towards a rival where
    # |projection| cos(angle(projection) + phi) = offset.
    projection = point * (rival - point).conj()
    offset = (power(rival) - power(point)) / 2
    reachable = (projection.abs() > 0) & (offset <= projection.abs())
    angles = projection.angle().abs() - (offset / projection.abs()).clamp(-1, 1).acos()
    return torch.where(reachable, angles, math.pi).amin(-1)


def least_distance(points: Tensor) -> float:
    """Return the distance between the two nearest points that differ."""
    distances = torch.pdist(torch.view_as_real(points))
    return float(distances[distances > 0].min())


def twins(points: Tensor) -> Tensor:
    """Tell which points coincide, each with itself too: bool ``[points, points]``."""
    return points[:, None] == points


def outward_cones(points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the directions in which each point can move without nearing any other.

    They are a cone, whose axis is a unit phasor and whose half-width is in radians: ``[points]``
    each. An inner point has none, and an axis of zero.
    """
    away = points - points[:, None]
    # A point has no direction from itself, or from its twin. Another point stands in for those.
    farthest = away.gather(-1, away.abs().argmax(-1, keepdim=True))
    angles = torch.where(twins(points), farthest, away).angle().sort(-1).values
    gap, place = angles.diff(append=angles[:, :1] + 2 * math.pi).max(-1)
    axis = phasor(angles.gather(-1, place[:, None]).squeeze(-1) + gap / 2)
    return axis * (gap > math.pi - 1e-4), ((gap - math.pi) / 2).clamp(min=0)


def _grid(in_phase_bits: int, quadrature_bits: int) -> Tensor:
    """Label as 3GPP TS 38.211 does: the bits go to I and Q in turn, while both need more."""
    width = in_phase_bits + quadrature_bits
    signs = 1 - 2 * bits_of(torch.arange(2**width), width).double()
    turns = [(k, 0) for k in range(in_phase_bits)] + [(k, 1) for k in range(quadrature_bits)]
    axis = torch.tensor([which for _, which in sorted(turns)])
    return torch.complex(_levels(signs[:, axis == 0]), _levels(signs[:, axis == 1]))


def _levels(signs: Tensor) -> Tensor:
    level = signs.new_zeros(len(signs))
    for depth, sign in enumerate(signs.flip(1).unbind(1)):
        level = sign * (2**depth - level)
    return level
