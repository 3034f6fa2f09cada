"""Designers side by side on the same blocks."""

import math
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor
from tqdm import tqdm

import torch_afdm.arguments.check as check
from torch_afdm.design.baselines import for_problem
from torch_afdm.design.problem import UNSEEN_SIDELOBES, Problem
from torch_afdm.link.roles import Estimator
from torch_afdm.parts.fingerprints import describe
from torch_afdm.sending.chain import Chain
from torch_afdm.sending.trains import check_whole_trains, train_blocks_of, whole_trains
from torch_afdm.waveform.constellation import (
    Constellation,
    exact_points,
    points_of,
    warn_unless_unit_power,
)
from torch_afdm.waveform.frame import Frame, check_frame, whole_blocks
from torch_afdm.waveform.prefixes import warn_unless_cyclic
from .measures.record import Record, drawn_reach
from .results.base import saved
from .results.outputs import claimed_output
from .results.scores import Scores
from .running.blocks import batch_size, random_blocks
from .running.transmitters import Designers, as_transmitters, check_designers
from .running.work import check_work


def compare(
    problem: Problem,
    designers: Designers,
    *,
    constellation: Constellation | None = None,
    blocks: int = 10_000,
    seed: int = 0,
    reference: str | None = None,
    symbols: Tensor | None = None,
    device: str | torch.device = "cpu",
    progress: bool = True,
    frame: Frame | None = None,
    output: str | Path | None = None,
    estimator: Estimator | None = None,
) -> Scores:
    """Score each designer on the same blocks: yours, or random ones that no training has seen.

    Args:
        problem: Gives the modulator, the objective and any amplifier. If its unit is a train,
            consecutive blocks make those up, and the objective and the zone are theirs.
        designers: By name; None is conventional AFDM, and any may be a whole transmitter.
            A baseline without a problem of its own chooses by this one's objective. Rotations and
            offsets may stand side by side; one that leaves the problem's bounds gets a warning.
        constellation: QPSK by default.
        blocks: How many. The PAPR at CCDF 1e-2 needs some thousands. With trains, it is rounded
            up to whole ones.
        seed: Of the blocks.
        reference: The name of the designer whose theta the others' are correlated with.
        symbols: Your own blocks, complex ``[..., n]``. All are used, in place of random ones.
        device: Where to compute. A designer that lives on another gets its symbols there.
        progress: Show a bar on a terminal.
        frame: As for :func:`measure_ber`. Only its data is perturbed. Your own ``symbols`` are
            then the data alone, or whole blocks that agree with it. None reserves the subcarriers
            that the problem does.
        output: A name to :meth:`Result.save` the scores under.
        estimator: Only to give each rival the pilots that :func:`measure_ber` would with it.

    Example:
        >>> import torch_afdm as ta
        >>> problem = ta.Problem(ta.AFDM(), papr_weight=1.0)
        >>> scores = compare(problem, {"plain": None, "solver": ta.NMLSSPG(problem)}, blocks=1000)
        >>> scores["plain"].papr_db - scores["solver"].papr_db > 4
        True
    """
    check_designers(designers)
    device = check.device(device)
    if frame is None and problem.reserved is not None:
        frame = Frame(~problem.reserved, reserved=problem.reserved)
    layout = check_frame(frame, problem.n)
    if reference is not None:
        check.choice("reference", reference, designers)
    constellation = Constellation("qpsk") if constellation is None else constellation
    points: Tensor | None = exact_points(constellation)
    if symbols is not None:
        check.blocks("symbols", symbols)
        if symbols.shape[-1] != layout.count:
            check.blocks("symbols", symbols, problem.n)
        check.finite("symbols", symbols)
        symbols = whole_blocks(layout, symbols.detach().reshape(-1, symbols.shape[-1]))
        data = layout.extract(symbols)
        blocks, points = len(symbols), points_of(data)
        if problem.pa is not None or layout.reserved.any():
            warn_unless_unit_power(data)
    check_work(blocks, problem)
    length = math.lcm(problem.engine.train_blocks or 1, train_blocks_of(*designers.values()) or 1)
    if symbols is not None:
        check_whole_trains(blocks, length)
    blocks = whole_trains(blocks, length)
    if problem.acf == "periodic":
        warn_unless_cyclic(problem.afdm, UNSEEN_SIDELOBES)
    batches = random_blocks(constellation, layout, blocks, seed, length)
    if symbols is not None:
        batches = iter(symbols.split(batch_size(problem.n, length)))
    designers = {name: for_problem(designer, problem) for name, designer in designers.items()}
    hidden = None if progress else True
    with (
        claimed_output(output, "compare"),
        as_transmitters(designers, problem.afdm, layout, device, estimator) as chains,
        tqdm(
            desc="compare", total=blocks, leave=False, unit="block", disable=hidden, delay=1
        ) as bar,
    ):
        if points is not None:
            name = constellation.name if symbols is None else "the file's constellation"
            _warn_of_bounds(chains, problem, points, name)
        records = {}
        for name, chain in chains.items():
            chain.warn_of_pilots()
            records[name] = Record(name, chain, problem, blocks)
        reference = reference if reference in records else None
        for x in (batch.to(device) for batch in batches):
            data = layout.extract(x)
            sent = {name: one.send(one.chain.frame.fill(data)) for name, one in records.items()}
            theta = sent[reference].perturbation if reference else None
            for name, record in records.items():
                record.measure(sent[name], theta)
            bar.update(len(x))
        scores = Scores({name: record.score() for name, record in records.items()})
        scores.settings = {
            "n": problem.n,
            "problem": repr(problem),
            "designers": {name: describe(part) for name, part in designers.items()},
            "constellation": constellation.name,
            "frame": frame and repr(frame),
            "symbols": symbols is not None,
            "blocks": int(blocks),
            "seed": int(seed),
            "reference": reference,
        }
        if problem.oversampling > 1:
            scores.settings["oversampling"] = problem.oversampling
        if problem.engine.train_blocks:
            scores.settings["train_blocks"] = problem.train_blocks
        scores.lag_weights = None if problem.lag_weights is None else problem.lag_weights.tolist()
        scores.doppler_reach = drawn_reach(problem)
        scores.band = min(problem.dopplers or [0.0]), max(problem.dopplers or [0.0])
        scores.acf = problem.acf
        return saved(scores, output)


def _warn_of_bounds(
    chains: Mapping[str, Chain], problem: Problem, points: Tensor, name: str
) -> None:
    """Warn of each designer's own bounds. One that declares none is held to the problem's."""
    designers = defaultdict(list)
    for label, chain in chains.items():
        transmitter = chain.transmitter
        if transmitter.designer is not None and not transmitter.side_information_bits:
            region = transmitter.region or problem.engine.region
            designers[type(region), region.size].append(label)
    for (kind, size), labels in designers.items():
        kind.warn_if_unsafe(size, points, name, f" for {', '.join(labels)}")
