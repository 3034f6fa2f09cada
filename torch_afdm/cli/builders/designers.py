"""The designers that names on the command line stand for."""

import inspect

import torch
from torch import Tensor, nn

from torch_afdm.arguments.warning import warn
from torch_afdm.design.baselines import (
    GPS,
    PartialTransmitSequences,
    PerSlot,
    SelectedMapping,
    for_problem,
)
from torch_afdm.design.combined import WarmStart, unwrapped
from torch_afdm.design.layer import PerturbedAFDM
from torch_afdm.design.problem import Problem, with_rotations
from torch_afdm.design.solver import NMLSSPG
from torch_afdm.design.tone_reservation import ToneReservation
from torch_afdm.evaluation.running.transmitters import is_transmitter
from torch_afdm.io.constellations import read_constellation
from torch_afdm.parts.roles import Modulator
from torch_afdm.predictors.checkpoint import is_built_in, load_predictor
from torch_afdm.predictors.definition import build_designer, read_definition
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.clipping import ClipAndFilter
from torch_afdm.waveform.companding import MuLawCompanding
from torch_afdm.waveform.extension import ActiveConstellationExtension
from torch_afdm.waveform.frame import Frame
from torch_afdm.waveform.otfs import OTFS
from torch_afdm.waveform.pulses import roll_off_of
from torch_afdm.waveform.single_carrier import SingleCarrier
from ..flags.names import MODULATORS, Named, NamePart
from ..flags.options import Options, uses
from .link import build_frame, fair_form_of
from .radar import as_train

# Of a name's @offsets, unless something else sets it. It reaches the J of rotations of pi/8.
_USUAL_OFFSET = 0.22
_Parts = list[nn.Module | None]  # one for each part of a name's chain


def build_designers(options: Options, problem: Problem) -> dict[str, nn.Module | None]:
    """Return the named designers. The default ones do without a predictor if none is shipped."""
    chosen = options.named
    if "designers" in options and not options.designers:
        try:
            startable = _takes_start(_predictor(NamePart("predictor"), options, problem))
            chosen = [named for named in chosen if startable or "+predictor" not in named.label]
        except ValueError as error:
            if options.checkpoint or options.model:
                raise
            warn(f"leaving out the predictor: {error}")
            chosen = [named for named in chosen if "predictor" not in named.label]
    paths = [part.source for named in chosen for part in named.chain if part.kind == "checkpoint"]
    if options.model and paths and not options.checkpoint and all(map(is_built_in, paths)):
        warn("--model has no effect, since each checkpoint here holds one of our architectures")
    return dict(build_labelled(named, options, problem) for named in chosen)


def build(named: Named, options: Options, problem: Problem) -> nn.Module | None:
    """Return one designer or transmitter; None is conventional AFDM."""
    return _joined(named, options, *_parts(named, options, problem))


def build_labelled(
    named: Named, options: Options, problem: Problem
) -> tuple[str, nn.Module | None]:
    """Return a label, which tells of any part that is untrained or not ours, and its designer."""
    problem, parts = _parts(named, options, problem)
    return _label(named, options, parts), _joined(named, options, problem, parts)


def problem_for(named: Named, options: Options, problem: Problem) -> Problem:
    """Return the problem with the modulator, the unit and the perturbation after a name's @."""
    if named.train:
        problem = as_train(options, problem)
    if named.modulator:
        problem = _on_modulator(_modulator(named.modulator, problem), options, problem)
    match named.perturbation:
        case NamePart("rotations"):
            return with_rotations(problem)
        case NamePart("offsets", bound) if bound or not (
            problem.max_offset or options.max_offset == 0
        ):
            return problem.replace(max_offset=float(bound or _USUAL_OFFSET))
    return problem


def at_full_rate(options: Options, problem: Problem) -> tuple[Options, Problem]:
    """Return both for a frame that has data on the reserved subcarriers."""
    if (frame := build_frame(options)) is None or problem.reserved is None:
        return options, problem
    bounds = _moved_bounds(problem, frame, frame.without_reserved())
    problem = problem.replace(theta_safe=bounds, reserved=None, max_offset=options.max_offset)
    return options.with_defaults(full_rate=True), problem


def _on_modulator(modulator: Modulator, options: Options, problem: Problem) -> Problem:
    """Return the problem for the fair form of a modulator, whose data may lie elsewhere."""
    frame = build_frame(options)
    # A harness says why it leaves out one that has no form for the frame.
    if frame is None or isinstance(form := fair_form_of(options, modulator), str):
        return problem.replace(afdm=modulator)
    return problem.replace(
        afdm=form.modulator, theta_safe=_moved_bounds(problem, frame, form.frame)
    )


def _moved_bounds(problem: Problem, old: Frame, new: Frame) -> Tensor:
    """Return a problem's ``theta_safe`` for another frame. Data that was to stay still does."""
    bounds = torch.as_tensor(problem.theta_safe).cpu()
    return new.bounds(bounds.where(old.data, bounds.max()))


def _parts(named: Named, options: Options, problem: Problem) -> tuple[Problem, _Parts]:
    """Return a name's own problem, and its parts for that."""
    try:
        problem = problem_for(named, options, problem)
        return problem, [_part(part, options, problem) for part in named.chain]
    except (ValueError, TypeError) as error:
        if not any(
            part and part.setting for part in (*named.chain, named.perturbation, named.modulator)
        ):
            raise
        flag = "--designers" if "designers" in options else "--method"
        raise ValueError(f"{flag} {named.text}: {error}") from None


def _joined(named: Named, options: Options, problem: Problem, parts: _Parts) -> nn.Module | None:
    first, *others = parts
    for second in others:
        if first is None or second is None or is_transmitter(first) or not _takes_start(second):
            raise ValueError(f"in {named.text}, the second designer cannot start from the first")
        first = WarmStart(first, second)
    if named.modulator and not is_transmitter(first):
        first = PerturbedAFDM(first, problem.afdm)
    return None if first is None else first.to(options.device)


def _label(named: Named, options: Options, parts: _Parts) -> str:
    notes = []
    for part, designer in zip(named.chain, parts, strict=True):
        if designer is not None and (definition := _definition(part, options)):
            notes += [definition] if part.kind == "predictor" else []
            if _is_untrained(definition, designer):
                notes.append("untrained")
                warn(
                    f"{definition} has the weights that its constructor gave it: for trained "
                    "ones, give it as --model, and name its checkpoint"
                )
    if named.has_own_label or not notes:
        return named.label
    return f"{named.label} ({', '.join(dict.fromkeys(notes))})"


def _part(part: NamePart, options: Options, problem: Problem) -> nn.Module | None:
    afdm, rate, setting = problem.afdm, problem.oversampling, part.setting
    match part.kind:
        case "solver":
            iterations = int(setting or options.max_iter)
            return NMLSSPG(problem, iterations, not options.last_iterate, options.backend)
        case "predictor" | "checkpoint":
            return _predictor(part, options, problem)
        case "gps" | "per-slot":
            if not isinstance(afdm, AFDM):
                raise ValueError(f"{part.kind} chooses c2, which {afdm!r} does not have")
            if part.kind == "gps":
                return for_problem(GPS(afdm, int(setting or min(8, afdm.n)), rate), problem)
            return for_problem(PerSlot(afdm, int(setting or 16), rate), problem)
        case "slm":
            return for_problem(SelectedMapping(afdm, int(setting or 16), rate), problem)
        case "pts":
            groups = int(setting or min(4, afdm.n))
            return for_problem(PartialTransmitSequences(afdm, groups, rate), problem)
        case "tr":
            return ToneReservation(problem, float(setting or 6))
        case "mu-law":
            return MuLawCompanding(afdm, float(setting or 4), rate)
        case "clip":
            return ClipAndFilter(afdm, float(setting or 4))
        case "ace":
            points = read_constellation(options.constellation or "qpsk")
            form = fair_form_of(options, afdm)
            frame = build_frame(options) if isinstance(form, str) else form.frame
            return ActiveConstellationExtension(afdm, points, float(setting or 4), frame=frame)
        case kind if kind in MODULATORS:
            return _modulator(part, problem)
    return _own(part.source, problem) if part.source else None


def _modulator(part: NamePart, problem: Problem) -> AFDM | OTFS:
    """Return a rival with the problem's size and pulse."""
    n, roll_off = problem.n, roll_off_of(problem.afdm)
    if part.kind == "single-carrier":
        return SingleCarrier(n, roll_off=roll_off)
    if part.kind == "otfs":
        return OTFS(n, int(part.setting) if part.setting else None, roll_off=roll_off)
    rate = 0.0 if part.kind == "ofdm" else 1 / (2 * n)
    return AFDM(n, rate, rate, roll_off=roll_off)


def _predictor(part: NamePart, options: Options, problem: Problem) -> nn.Module:
    path = part.source or options.checkpoint
    steps = int(part.setting) if part.setting else options.steps
    if _definition(part, options):
        if steps:
            raise ValueError(f"{options.model} has no number of steps to choose")
        return _own(options.model, problem)
    own = options.model and path and not (part.source and is_built_in(path))
    model = build_designer(options.model, problem) if own else None
    return load_predictor(
        problem, path, options.get("backend") or "torch", model=model, steps=steps
    )


def _definition(part: NamePart, options: Options) -> str | None:
    """Return the user's own definition, if a part is built from that without a checkpoint.

    Beside a named checkpoint, ``--model`` is for that, and the predictor is the shipped one.
    """
    if part.kind == "predictor" and not (options.checkpoint or uses(options, "checkpoint")):
        return options.model
    return part.source if part.kind == "own" else None


def _is_untrained(definition: str, designer: nn.Module) -> bool:
    """Tell whether a definition has weights that can learn, and does not load them."""
    if read_definition(definition)[0]["class_path"] == "torch_afdm.load_predictor":
        return False
    return any(weights.requires_grad for weights in designer.parameters())


def _own(definition: str, problem: Problem) -> nn.Module:
    """Return a user's designer as its constructor leaves it, the same in every run."""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        designer = build_designer(definition, problem)
        if is_transmitter(unwrapped(designer)):
            designer = unwrapped(designer)
    return designer.eval()


def _takes_start(designer: nn.Module) -> bool:
    return "theta0" in inspect.signature(unwrapped(designer).forward).parameters
