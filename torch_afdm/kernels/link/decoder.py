"""Belief propagation with a flooding schedule, as Sionna's decoder does it.

Each lane holds a codeword. When its checks hold, or its rounds are used up, the next one takes its
place. So no codeword waits for another, and none depends on the others. Inside, an LLR is
``ln P(0) / P(1)``.
"""

from typing import NamedTuple

from ..elementary import clip, exp, log
from ..jit import entry, inlined
from ..lanes import WIDTH, Lanes, Rows, minimum, splat, where
from ..rows import floats
from ..structs import Floats, Int, Ints, RealRows, pointer_to

# Sionna's limits in single precision: on any LLR, and on a check's message, which is ln 2^24.
_MOST_LLR, _MOST_TANH = 20.0, 1 - 2.0**-23
# The checks must hold in so many rounds in a row. A short code can pass through the right codeword
# and leave it again, so with one round its error rate would be up to 0.05 dB better than Sionna's.
_STREAK = 2
_IDLE = -1


class Decoding(NamedTuple):
    """A code's graph, some codewords, and a work space that starts at zero."""

    nodes: Int
    checks: Int
    message_bits: Int  # They are the first nodes.
    code_bits: Int
    iterations: Int
    starts: Ints  # [checks + 1]: each check's first edge
    neighbours: Ints  # [edges]: each edge's node
    places: Ints  # [code_bits]: each sent bit's node
    llrs: Floats  # [codewords, code_bits], as ln P(1) / P(0)
    decided: Ints  # [codewords, message_bits]
    words: Ints  # [WIDTH]: each lane's codeword
    rounds: RealRows  # that each lane has done
    streaks: RealRows  # its last rounds in a row in which all checks held
    channel: RealRows  # each node's own LLR
    beliefs: RealRows  # its sum with the checks' messages
    next_beliefs: RealRows
    messages: RealRows  # from each edge's check
    factors: RealRows  # tanh of half of each message to one check


_decoding_at = pointer_to(Decoding)


def row_counts(nodes: int, edges: int, degree: int) -> dict[str, int]:
    """Return the rows of each work space, for checks of up to ``degree`` edges."""
    of_nodes = dict.fromkeys(("channel", "beliefs", "next_beliefs"), nodes)
    return {"rounds": 1, "streaks": 1, **of_nodes, "messages": edges, "factors": degree}


@entry
def decode(address: int, first: int, stop: int) -> bool:
    """Write the messages of the codewords from ``first`` to before ``stop``."""
    task = _decoding_at(address)
    beliefs, next_beliefs = task.beliefs, task.next_beliefs
    rounds, streaks = floats(task.rounds), floats(task.streaks)
    for lane in range(WIDTH):
        task.words[lane] = _IDLE
    waiting, left = first, stop - first
    while left:
        for lane in range(WIDTH):
            if task.words[lane] == _IDLE and waiting < stop:
                _load(task, beliefs, lane, waiting)
                waiting += 1
        task.streaks[0] = where(_round(task, beliefs, next_beliefs) > 0, task.streaks[0] + 1, 0)
        for lane in range(WIDTH):
            done = streaks[lane] == _STREAK or rounds[lane] == task.iterations
            if done and task.words[lane] != _IDLE:
                _decide(task, beliefs, lane)
                left -= 1
        task.rounds[0] += 1
        beliefs, next_beliefs = next_beliefs, beliefs
    return True


@inlined
def _load(task: Decoding, beliefs: Rows, lane: int, word: int) -> None:
    channel, start = floats(task.channel), floats(beliefs)
    for bit in range(task.code_bits):
        llr = task.llrs[word * task.code_bits + bit]
        channel[task.places[bit] * WIDTH + lane] = -min(max(llr, -_MOST_LLR), _MOST_LLR)
    for node in range(task.nodes):
        start[node * WIDTH + lane] = channel[node * WIDTH + lane]
    task.words[lane] = word
    floats(task.rounds)[lane] = 0
    floats(task.streaks)[lane] = 0


@inlined
def _decide(task: Decoding, beliefs: Rows, lane: int) -> None:
    start = task.words[lane] * task.message_bits
    for bit in range(task.message_bits):
        task.decided[start + bit] = floats(beliefs)[bit * WIDTH + lane] <= 0
    task.words[lane] = _IDLE


@inlined
def _round(task: Decoding, beliefs: Rows, next_beliefs: Rows) -> Lanes:
    """Write the next beliefs. Return -1 where the present ones fail a check, and else 1."""
    messages, factors = task.messages, task.factors
    kept = minimum(task.rounds[0], 1)  # A new codeword has no messages yet.
    worst = splat(1.0)
    for node in range(task.nodes):
        next_beliefs[node] = task.channel[node]
    for check in range(task.checks):
        first, stop = task.starts[check], task.starts[check + 1]
        parity, before, after = splat(1.0), splat(1.0), splat(1.0)
        for edge in range(first, stop):
            belief = beliefs[task.neighbours[edge]]
            parity = where(belief > 0, parity, 0 - parity)
            ratio = exp(clip(belief - kept * messages[edge], _MOST_LLR))
            factors[edge - first] = (ratio - 1) / (ratio + 1)
            messages[edge] = before  # It is the product of the earlier factors, until below.
            before *= factors[edge - first]
        for edge in range(stop - 1, first - 1, -1):
            others = clip(messages[edge] * after, _MOST_TANH)
            messages[edge] = log((1 + others) / (1 - others))
            next_beliefs[task.neighbours[edge]] += messages[edge]
            after *= factors[edge - first]
        worst = minimum(worst, parity)
    return worst
