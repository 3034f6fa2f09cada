"""A run's scores on the validation blocks, beside its start and its rivals."""

import contextlib
import math
import statistics

from torch import nn

from torch_afdm.design.solver import NMLSSPG
from torch_afdm.predictors.any_depth import MOST_STEPS
from torch_afdm.predictors.checkpoint import load_predictor
from torch_afdm.predictors.unrolled import UnrolledPredictor
from .data import Batch
from .losses import Given, Trial, cross_entropy

# The objective, and with a bits loss the cross-entropy in bits. Lower is better.
Measures = dict[str, float]
START, RESULT, SOLVER, SHIPPED = "untrained", "trained", "solver", "shipped predictor"
# A relative difference below this is within the noise of the usual validation blocks.
_TIE = 0.002


class ValidationScores:
    """Each contestant's measures on each validation batch. The first result is the start."""

    def __init__(self) -> None:
        self._batches: dict[str, dict[int, Measures]] = {
            k: {} for k in (START, RESULT, SOLVER, SHIPPED)
        }
        self._labels = {name: name for name in self._batches}

    def add_result(
        self, index: int, batch: Batch, trial: Trial | None, designer: nn.Module
    ) -> Measures:
        """Measure a batch, in place of any earlier result for it."""
        found = self._batches[RESULT][index] = _measure(batch, trial, designer)
        self._batches[START].setdefault(index, found)
        return found

    def add_rivals(
        self, index: int, batch: Batch, trial: Trial | None, solver: NMLSSPG, designer: nn.Module
    ) -> Measures:
        """Measure a batch once, and return the solver's. The predictor gets as many steps."""
        if index not in self._batches[SOLVER]:
            self._batches[SOLVER][index] = _measure(batch, trial, solver)
            self._labels[SOLVER] = f"{SOLVER}, {solver.max_iter} iterations"
            if shipped := _shipped(batch, designer):
                self._batches[SHIPPED][index] = _measure(batch, trial, shipped)
                self._labels[SHIPPED] = f"{SHIPPED}, {_depth(shipped)} steps"
        return self._batches[SOLVER][index]

    def means(self, name: str) -> Measures:
        """Return a contestant's means over the batches; none if it missed a batch."""
        rows = list(self._batches[name].values())
        if not rows or len(rows) < len(self._batches[RESULT]):
            return {}
        return {key: statistics.fmean(row[key] for row in rows) for key in rows[0]}

    def rows(self) -> dict[str, Measures]:
        """Return the means of all who have any, by their labels."""
        return {label: means for name, label in self._labels.items() if (means := self.means(name))}

    def progress(self) -> str:
        """Return the latest result in a few words."""
        return ", ".join(f"{key} {value:.4f}" for key, value in self.means(RESULT).items())

    def verdicts(self) -> list[str]:
        """Return sentences that say whether the shipped predictor, or the start, is better."""
        own, start, shipped = map(self.means, (RESULT, START, SHIPPED))
        said = [] if shipped else ["No shipped predictor covers all of this range."]
        for key, theirs in shipped.items():
            lead = (own[key] - theirs) / max(own[key], theirs, 1e-9)
            if abs(lead) <= _TIE:
                verdict = f"the result equals the shipped predictor, within {_TIE:.1%}"
            elif lead > 0:
                verdict = f"the shipped predictor is better, by {lead:.1%}"
            else:
                verdict = f"the result beats the shipped predictor by {-lead:.1%}"
            said.append(f"By the {key}, {verdict}.")
        if all(own[key] > (1 + _TIE) * start[key] for key in own):
            said.append("The result is worse than the start: try a lower learning rate.")
        return said


def _measure(batch: Batch, trial: Trial | None, designer: nn.Module) -> Measures:
    theta = designer(batch.symbols)
    found = {"objective": float(batch.problem(batch.symbols, theta).mean())}
    if trial:
        nats = cross_entropy(batch, Given(designer, batch, theta), trial)
        found["cross-entropy"] = float(nats) / math.log(2)
    return found


def _depth(designer: nn.Module) -> int:
    return len(designer.step_weights()[1]) if isinstance(designer, UnrolledPredictor) else 0


def _shipped(batch: Batch, designer: nn.Module) -> nn.Module | None:
    steps = _depth(designer) if 1 <= _depth(designer) <= MOST_STEPS else None
    # No checkpoint may cover the problem, or this run may be the first to train the one that does.
    with contextlib.suppress(ValueError, FileNotFoundError):
        return load_predictor(batch.problem, steps=steps).to(batch.symbols.device)
    return None
