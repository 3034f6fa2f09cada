"""The backward pass of ``kernels.network``."""

import math

from ..jit import inlined, inner
from ..lanes import Lanes, Rows, absolute, maximum, where
from ..network import LOG_LIMIT, Network, feature_count, gain_place, level_place
from ..objective import REFERENCE_FLOOR
from ..rows import after
from ..structs import floats_at
from ..work import Work

# A control beyond these has been limited, and passes no gradient.
_LEAST, _MOST = math.exp(-LOG_LIMIT) * 1.00001, math.exp(LOG_LIMIT) * 0.99999


@inlined
def weight_count(network: Network) -> int:
    """Return the number of all weights. The hidden layer's come first."""
    outputs = network.steps * network.controls * (network.width + 1)
    return network.width * feature_count(network) + outputs


@inner
def undo_decoding(
    work: Work, network: Network, step: int, state: Rows, d_state: Rows, d_weights: Rows
) -> None:
    """Add a step's part. ``work.values`` holds the gradients for the terms' scales."""
    for term in range(work.term_count):
        place = gain_place(network, term)
        if place >= 0:
            work.control_slopes[place] += work.values[term]
    inputs = network.width + 1
    for i in range(network.controls):
        start, control = (step * network.controls + i) * inputs, work.controls[i]
        weights = floats_at(network.output + 4 * start)
        d_own = after(d_weights, network.width * feature_count(network) + start)
        d_control = where((control > _LEAST) & (control < _MOST), work.control_slopes[i], 0)
        for j in range(inputs):
            d_own[j] += d_control * state[j]
            d_state[j] += d_control * weights[j]


@inner
def undo_encoding(
    work: Work, network: Network, features: Rows, d_state: Rows, d_levels: Rows, d_weights: Rows
) -> None:
    """Add the hidden layer's part. ``d_levels`` is for the references' logarithms."""
    count = feature_count(network)
    state = after(features, count)
    for i in range(network.width):
        d_total = d_state[i] * (1 - absolute(state[i])) * (1 - absolute(state[i]))
        weights = floats_at(network.hidden + 4 * i * count)
        for j in range(count):
            d_weights[i * count + j] += d_total * features[j]
        for term in range(work.term_count):
            place = level_place(work, network, term)
            if place >= 0:
                d_levels[term] += d_total * work.weights[term] * weights[place]


@inlined
def for_reference(work: Work, term: int, d_level: Lanes) -> Lanes:
    """Return the gradient for a term's reference value, given that for its logarithm."""
    reference = work.references[term]
    return where(reference >= REFERENCE_FLOOR, d_level / maximum(reference, REFERENCE_FLOOR), 0)
