"""The network that steers a predictor's steps. ``predictors.steps`` defines what it computes."""

import math
from typing import NamedTuple

from .elementary import clip, exp, log
from .jit import inlined, inner
from .lanes import Lanes, Rows, absolute, maximum, splat
from .objective import REFERENCE_FLOOR, unit_scale
from .rows import after
from .structs import Floats, floats_at
from .work import Work

# Features that are the same for all blocks, and all those that belong to no term.
_SETTINGS, _FEATURES = 5, 7
# The largest logarithm of a control.
LOG_LIMIT = 8


class Network(NamedTuple):
    """The weights, by address."""

    hidden: int  # [width, features]
    output: int  # [steps, controls, width + 1]
    steps: int
    width: int
    steered: int  # terms
    controls: int
    # The settings' features; then each term's place among the controls, for its gain, and among
    # the steered terms, for its features. A place of -1 is none.
    constants: int


def network_rows(width: int, steered: int) -> int:
    """Return the number of rows for the features, and the hidden layer's state after them."""
    return _FEATURES + 2 * steered + width + 1


@inlined
def feature_count(network: Network) -> int:
    return _FEATURES + 2 * network.steered


@inlined
def gain_place(network: Network, term: int) -> int:
    """Return the row of a term's gain among the controls, or -1."""
    return int(floats_at(network.constants)[_SETTINGS + term])


@inlined
def level_place(work: Work, network: Network, term: int) -> int:
    """Return the row of the feature that tells of a term's reference value, or -1."""
    place = int(floats_at(network.constants)[_SETTINGS + work.term_count + term])
    return _FEATURES + network.steered + place if place >= 0 else -1


@inner
def encode(work: Work, network: Network, warm: bool, widest: Lanes, features: Rows) -> None:
    """Write the features, and after them the hidden layer's state."""
    constants, count = floats_at(network.constants), feature_count(network)
    for i in range(count):
        features[i] = splat(constants[i] if i < _SETTINGS else 0.0)
    features[_SETTINGS] = splat(int(warm))
    features[_SETTINGS + 1] = log(maximum(widest, 1e-3) * (8 / math.pi))
    for term in range(work.term_count):
        place = level_place(work, network, term)
        if place >= 0:
            level = log(maximum(work.references[term], REFERENCE_FLOOR))
            features[place - network.steered] = work.weights[term]
            features[place] = work.weights[term] * level
    state = after(features, count)
    for i in range(network.width):
        total = _dot(features, floats_at(network.hidden + 4 * i * count), count)
        state[i] = total / (1 + absolute(total))
    state[network.width] = splat(1)


@inner
def decode(work: Work, network: Network, step: int, features: Rows) -> None:
    """Set a step's controls, and the terms' scales."""
    state, inputs = after(features, feature_count(network)), network.width + 1
    for i in range(network.controls):
        weights = floats_at(network.output + 4 * (step * network.controls + i) * inputs)
        work.controls[i] = exp(clip(_dot(state, weights, inputs), splat(LOG_LIMIT)))
    for term in range(work.term_count):
        place = gain_place(network, term)
        if place >= 0:
            work.scales[term] = unit_scale(work, term) * work.controls[place]


@inlined
def _dot(rows: Rows, weights: Floats, count: int) -> Lanes:
    """Two sums take turns, so that neither waits for its own last step."""
    even, odd = rows[count - 1] * weights[count - 1], splat(0)
    for j in range(0, count - 1, 2):
        even += rows[j] * weights[j]
        odd += rows[j + 1] * weights[j + 1] if j + 2 < count else splat(0)
    return even + odd
