"""Measurements. Each file here is a harness, and each harness returns a :class:`Result`."""

from .ber import measure_ber
from .comparison import compare
from .detection import measure_cfar
from .links import measure_links
from .measures.radar import Scene
from .power import measure_power
from .results import load_results
from .results.base import Result
from .results.crossings import Crossing
from .results.pivots import Pivot
from .results.points import Point
from .results.powers import PowerScore, PowerScores
from .results.scores import Score, Scores
from .results.studies import Study
from .results.sweeps import Sweep
from .results.targets import TargetScore
from .studies import study

__all__ = [
    "Crossing",
    "Pivot",
    "Point",
    "PowerScore",
    "PowerScores",
    "Result",
    "Scene",
    "Score",
    "Scores",
    "Study",
    "Sweep",
    "TargetScore",
    "compare",
    "load_results",
    "measure_ber",
    "measure_cfar",
    "measure_links",
    "measure_power",
    "study",
]
