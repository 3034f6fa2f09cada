"""How well the radar's targets are estimated, beside the bounds."""

import math
from collections.abc import Sequence

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torch_afdm.channels.paths import Paths
from torch_afdm.numerics.seeds import stream
from torch_afdm.sensing.estimation import cramer_rao, estimate_targets
from .radar import Radar
from .trials import Heard, Trials

# With 200 trials an RMSE is good to 5%. A large scene gets fewer, down to the least.
_TRIALS, _LEAST_TRIALS = 200, 20
_WORK = 2**24  # trials, times their samples, times the square of their targets
_MOST_TARGETS = 32


def trials_for(radar: Radar, max_blocks: int) -> int:
    """Return how many trials the errors are measured on; none for too many targets."""
    scene = radar.scene
    if (targets := len(scene.delays)) > _MOST_TARGETS:
        return 0
    affordable = _WORK // (radar.n * scene.blocks * targets**2)
    return min(max(affordable, _LEAST_TRIALS), _TRIALS, max_blocks)


def rms_errors(trials: Trials, snr_db: float, batches: Sequence[int], seed: int) -> Tensor:
    """Return ``[transmitters, 4, targets]``, on draws of their own. A silent target's are NaN.

    The four are the RMSE of the delay in samples, its bound, and the same of the shift in spacings.
    """
    radar = trials.radar
    audible = torch.tensor(radar.scene.rcs) > 0
    sums = torch.zeros(len(trials.senders), 4, len(audible), dtype=torch.float64)
    with torch.random.fork_rng([]):  # A designer that draws at random must not notice this.
        for index, count in enumerate(batches):
            drawn = trials.heard(snr_db, count, stream("cfar estimates", seed, index))
            sums[..., audible] += torch.stack([_squares(radar, heard, audible) for heard in drawn])
    return (sums / sum(batches)).sqrt().masked_fill(~audible, math.nan)


def _squares(radar: Radar, heard: Heard, audible: Tensor) -> Tensor:
    """Return the squared errors and their bounds ``[4, targets]``, summed over some trials."""
    targets = heard.targets
    truth = Paths(*(part[:, audible] for part in (targets.gains, targets.delays, targets.dopplers)))
    model: dict = {"prefix": radar.prefix, "acf": radar.scene.acf, "afdm": heard.modulator}
    # The search goes a cell further, since a limit at the truth would halve the squared error.
    latest = min(radar.max_delay + 1, radar.n - 1)
    fastest = min(float(radar.shifts[-1]) + radar.resolution, radar.n / 2)
    found = estimate_targets(
        heard.received, heard.clean, int(audible.sum()), latest, fastest, **model
    )
    # From each target to each estimate, [trials, targets, estimates].
    late = (found.delays.cpu().unsqueeze(1) - truth.delays.unsqueeze(2)).double().square()
    fast = (found.dopplers.cpu().unsqueeze(1) - truth.dopplers.unsqueeze(2)).square()
    distances = (late + fast / radar.resolution**2).numpy()
    matches = torch.tensor([linear_sum_assignment(one)[1].tolist() for one in distances])
    late, fast = (errors.gather(2, matches.unsqueeze(2)).squeeze(2) for errors in (late, fast))
    of_delays, of_shifts = (bound.cpu() for bound in cramer_rao(truth, heard.clean, 1.0, **model))
    return torch.stack([late, of_delays, fast, of_shifts]).sum(1)
