"""The faults of release 0.1 that can be in a sweep's file of version 1."""

from typing import Any

from torch import nn

from torch_afdm.design.baselines import GPS, PerSlot
from torch_afdm.design.combined import Bounded
from torch_afdm.design.problem import Problem
from torch_afdm.evaluation.rates import ERRORS_PER_BURST
from torch_afdm.evaluation.results import Point
from torch_afdm.link.amplifier import RappPA
from torch_afdm.link.memory_polynomial import MemoryPolynomialPA


def fault_in(stage: Any) -> str | None:
    """Return why that release's points for a stage do not hold now, if they do not."""
    for part in stage.modules() if isinstance(stage, nn.Module) else ():
        if isinstance(part, RappPA) and part.nominal_power != 1:
            return "nominal_power did not scale the phase curve"
        if isinstance(part, MemoryPolynomialPA) and part.bandwidth is not None:
            return "the amplifier's fit was neither aligned nor regularised"
        if isinstance(part, Problem) and part.engine.overridden:
            return "a term could be taken for another of its name"
        if isinstance(part, GPS | PerSlot) and hasattr(part, "problem"):
            return "the baselines ignored the objective and the pilots"
        if isinstance(part, Bounded) and part.side_information_bits:
            return "a loaded designer lost its side information"
        if getattr(part, "_is_default", False):
            return "the default predictor was another one (its checkpoint can still be named)"
    return None


def stopped_early(point: Point, settings: dict[str, Any]) -> bool:
    """Tell whether a point may have ended before it had enough blocks with errors.

    The file does not count those, but few of them leave a wide interval.
    """
    if point.blocks >= settings["max_blocks"]:
        return False
    bursts = settings["target_errors"] / ERRORS_PER_BURST
    wide = point.low < point.rate * (1 - 2 / bursts**0.5)
    return point.blocks < min(settings["target_errors"], 100) or (point.measure == "ber" and wide)
