"""Thresholds that give a wanted false-alarm rate, from the cells of trials that set them."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

import torch_afdm.arguments.check as check
from torch_afdm.arguments.errors import SettingError

# With fewer false alarms than this, a threshold's rate is uncertain by more than 14%.
_LEAST_ALARMS = 50


def check_rates(rates: float | Sequence[float]) -> list[float]:
    """Return false-alarm rates in rising order, without repeats."""
    given = check.constants("measured_pfa", rates, 0, 1).flatten().tolist()
    if not given:
        raise SettingError("`measured_pfa` is empty")
    return sorted({check.fraction("measured_pfa", rate) for rate in given})


def trials_needed(rate: float, cells: int, alarms: int, max_blocks: int, most: int) -> int:
    """Return how many trials of so many cells hold that many alarms, or as many as are allowed.

    ``most`` is the number beyond which the work would take days.
    """
    if rate < (lowest := _LEAST_ALARMS / (most * cells)):
        raise SettingError(
            f"a `measured_pfa` of {rate:g} is too much work: a threshold needs {_LEAST_ALARMS} "
            f"false alarms, and this scene allows {most:,} trials. "
            f"Take {1.06 * lowest:.2g} or more"
        )
    if max_blocks * cells * rate < _LEAST_ALARMS:
        raise SettingError(
            f"a `measured_pfa` of {rate:g} needs {_LEAST_ALARMS} false alarms to set a threshold: "
            f"raise it, or raise `max_blocks` to {math.ceil(_LEAST_ALARMS / rate / cells):,}"
        )
    return min(math.ceil(max(alarms, 2 * _LEAST_ALARMS) / rate / cells), max_blocks, most)


def thresholds(batches: Iterable[Tensor], count: int, rates: Sequence[float]) -> Tensor:
    """Return the levels ``[rows, rates]`` that these shares of each row's values exceed.

    The batches are ``[rows, values]``, with ``count`` values in each row together.
    """
    ranks = [min(round(rate * count), count - 1) for rate in rates]
    highest: list[Tensor] = []
    for batch in batches:
        values = torch.cat([*highest, batch], -1)
        highest = [values.topk(min(max(ranks) + 1, values.shape[-1])).values]
    return highest[0][:, ranks]
