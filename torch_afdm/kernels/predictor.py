"""The unrolled predictor on lanes. ``predictors.unrolled`` defines what it computes."""

import math
from typing import NamedTuple

from .batch import Blocks, group_size, load
from .elementary import clip, exp, log
from .jit import entry, inlined, inner
from .lanes import Lanes, Rows, absolute, maximum, splat, sqrt
from .objective import (
    REFERENCE_FLOOR,
    backpropagate,
    set_references,
    synthesise,
    unit_scale,
    write_result,
)
from .rows import after
from .structs import Floats, floats_at
from .work import PROJECT, STEERED, Work, block_max, block_sum, bound_at, perturb, work_at

# Features that are the same for all blocks, and all those that belong to no term.
_SETTINGS, _FEATURES = 5, 7
# Size, momentum and sharpness. Each steered term's gain follows.
_CONTROLS = 3


class Network(NamedTuple):
    """The weights that steer the steps."""

    hidden: int  # the address of [width, features]
    output: int  # the address of [steps, controls, width + 1]
    steps: int
    width: int
    steered: int  # terms
    # The address of the settings' features, and then of each term's place among those, or -1.
    constants: int


def spare_rows(size: int, width: int, steered: int) -> int:
    """Return the number of rows that the predictor needs beside the objective's."""
    return 2 * size + _FEATURES + width + 1 + _CONTROLS + 3 * steered


@entry
def predict(address: int, batch: Blocks, network: Network) -> bool:
    """Fill the batch's results. Tell whether the symbols were all finite."""
    work = work_at(address)
    n, constants = work.size, floats_at(network.constants)
    theta = work.spare
    velocity = after(work.spare, n)
    features = after(work.spare, 2 * n)
    state = after(features, _FEATURES + 2 * network.steered)
    controls = after(state, network.width + 1)
    for first in range(batch.first, batch.stop, group_size(work)):
        if not load(work, batch, first, theta):
            return False
        set_references(work)
        _describe(work, network, batch.theta0 != 0, features)
        _encode(network, features, state)
        for m in range(n):
            velocity[m] = splat(0)
        for step in range(network.steps):
            _decode(network, step, state, controls)
            if step or batch.theta0:  # Else the work space still holds the unperturbed signal.
                synthesise(work, theta, True)
            work.sharpness[0] = controls[2]
            for term in range(work.term_count):
                place = int(constants[_SETTINGS + term])
                if place >= 0:
                    work.scales[term] = unit_scale(work, term) * controls[_CONTROLS + place]
            backpropagate(work, theta, STEERED)
            _move(work, theta, velocity, controls[0], controls[1])
        write_result(work, batch, first, theta)
    return True


@inner
def _describe(work: Work, network: Network, warm: bool, features: Rows) -> None:
    """Write the network's inputs."""
    constants = floats_at(network.constants)
    widest = splat(1e-3)
    for m in range(work.rows):
        widest = maximum(work.bounds[m], widest)
    for i in range(_FEATURES + 2 * network.steered):
        features[i] = splat(constants[i] if i < _SETTINGS else 0.0)
    features[_SETTINGS] = splat(int(warm))
    features[_SETTINGS + 1] = log(block_max(work, widest) * (8 / math.pi))
    for term in range(work.term_count):
        place = int(constants[_SETTINGS + work.term_count + term])
        if place >= 0:
            level = log(maximum(work.references[term], REFERENCE_FLOOR))
            features[_FEATURES + place] = work.weights[term]
            features[_FEATURES + network.steered + place] = work.weights[term] * level


@inner
def _encode(network: Network, features: Rows, state: Rows) -> None:
    count = _FEATURES + 2 * network.steered
    for i in range(network.width):
        total = _dot(features, floats_at(network.hidden + 4 * i * count), count)
        state[i] = total / (1 + absolute(total))
    state[network.width] = splat(1)


@inner
def _decode(network: Network, step: int, state: Rows, controls: Rows) -> None:
    count, inputs = _CONTROLS + network.steered, network.width + 1
    for i in range(count):
        weights = floats_at(network.output + 4 * (step * count + i) * inputs)
        controls[i] = exp(clip(_dot(state, weights, inputs), splat(8)))


@inlined
def _dot(rows: Rows, weights: Floats, count: int) -> Lanes:
    """Two sums take turns, so that neither waits for its own last step."""
    even, odd = rows[count - 1] * weights[count - 1], splat(0)
    for j in range(0, count - 1, 2):
        even += rows[j] * weights[j]
        odd += rows[j + 1] * weights[j + 1] if j + 2 < count else splat(0)
    return even + odd


@inlined
def _move(work: Work, theta: Rows, velocity: Rows, size: Lanes, momentum: Lanes) -> None:
    energy = splat(0)
    for m in range(work.size):
        gradient = work.slopes[m] * bound_at(work, m)
        energy += gradient * gradient
    size = size * work.n / sqrt(1 + work.n * block_sum(work, energy))
    for m in range(work.size):
        bound = bound_at(work, m)
        velocity[m] = momentum * velocity[m] - size * (work.slopes[m] * bound)
        theta[m] = theta[m] + bound * velocity[m]
    perturb(work, theta, PROJECT)
