"""A search among whole blocks, each ranked by how well it explains the samples."""

import itertools
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .guesses import GuessEvaluator

_SINGLES, _PAIRED, _PASSES = 12, 5, 6
_KEPT = 8


class Shortlist(NamedTuple):
    """The best different guesses so far, the best first."""

    labels: Tensor  # int16 [guesses, blocks, data]
    misfits: Tensor  # [guesses, blocks]: the energy of what each leaves unexplained, over N0

    def merged(self, other: "Shortlist") -> "Shortlist":
        """Return the best of both."""
        labels, misfits = (torch.cat(pair) for pair in zip(self, other, strict=True))
        misfits, order = misfits.sort(dim=0, stable=True)
        # Equal guesses have equal misfits, but for rounding, so they are neighbours now.
        repeated = misfits.diff(dim=0, prepend=misfits[:1] - 1) < 1e-5 * misfits
        misfits, again = misfits.masked_fill(repeated, torch.inf).sort(dim=0, stable=True)
        order = order.gather(0, again[:_KEPT])
        return Shortlist(_in_order(labels, order), misfits[:_KEPT])

    def select(self, blocks: Tensor) -> Self:
        """Return the list of some of the blocks."""
        return type(self)(self.labels[:, blocks], self.misfits[:, blocks])

    def update(self, blocks: Tensor, part: "Shortlist") -> None:
        """Replace the list of some of the blocks."""
        self.labels[:, blocks], self.misfits[:, blocks] = part


def empty_list(labels: Tensor, like: Tensor) -> Shortlist:
    """Return a list without a guess, for labels ``[blocks, data]``."""
    misfits = like.new_full((_KEPT, len(labels)), torch.inf)
    return Shortlist(labels.short().expand(_KEPT, -1, -1).clone(), misfits)


def _in_order(guesses: Tensor, order: Tensor) -> Tensor:
    """Return of ``[guesses, blocks, data]`` those that ``[places, blocks]`` names."""
    rows = order * order.shape[1] + torch.arange(order.shape[1], device=order.device)
    return guesses.flatten(0, 1).index_select(0, rows.flatten()).unflatten(0, order.shape)


def local_search(
    evaluator: GuessEvaluator, blocks: Tensor, found: Shortlist, scores: Tensor
) -> Shortlist:
    """Change the least sure symbols of some blocks' best guesses, while that explains more.

    ``scores`` are the points' log-likelihoods, ``[points, blocks, data]``.
    """
    found = Shortlist(*(part.clone() for part in found))
    active = torch.arange(len(blocks), device=blocks.device)
    for _ in range(_PASSES):
        before = found.select(active)
        after = before.merged(_neighbours(evaluator, blocks[active], before, scores[:, active]))
        found.update(active, after)
        if not len(active := active[after.misfits[0] < before.misfits[0] * (1 - 1e-5)]):
            break
    return found


def _neighbours(
    evaluator: GuessEvaluator, blocks: Tensor, found: Shortlist, scores: Tensor
) -> Shortlist:
    """Try single changes, pairs of the most promising, and all that helped at once."""
    best = found.labels[0]
    chosen = best.long().unsqueeze(0)
    odds, rivals = (scores - scores.gather(0, chosen)).scatter(0, chosen, -torch.inf).max(0)
    rivals = rivals.short()
    places = odds.topk(min(_SINGLES, odds.shape[-1])).indices.T
    changed = torch.zeros(len(places), *best.shape, dtype=torch.bool, device=best.device)
    changed.scatter_(-1, places.unsqueeze(-1), True)
    singles = torch.where(changed, rivals, best)
    misfits = evaluator.misfits(singles, blocks)
    ranked = _in_order(changed, misfits.argsort(dim=0, stable=True)[:_PAIRED])
    helpful = torch.zeros_like(changed[0]).scatter_(-1, places.T, (misfits < found.misfits[0]).T)
    pairs = [a | b for a, b in itertools.combinations(ranked, 2)]
    several = torch.where(torch.stack([*pairs, helpful, ranked[:3].any(0)]), rivals, best)
    misfits = torch.cat([misfits, evaluator.misfits(several, blocks)])
    return Shortlist(torch.cat([singles, several]), misfits)
