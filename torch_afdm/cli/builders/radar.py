"""The scene and the train that the flags describe."""

import torch

from torch_afdm.arguments.errors import SettingError
from torch_afdm.design.problem import Problem
from torch_afdm.evaluation.measures.radar import Radar, Scene
from torch_afdm.parts.base import settings_of
from torch_afdm.sensing.tapers import Taper
from ..flags.numbers import numbers, samples
from ..flags.options import Options, is_limited


def build_scene(options: Options) -> Scene:
    """Return that of ``cfar``."""
    return Scene(
        rcs=numbers("rcs", options.rcs),
        dopplers=options.dopplers and numbers("dopplers", options.dopplers),
        delays=samples("delays", options.delays),
        blocks=options.train_blocks,
        max_doppler=options.search_doppler,
        max_delay=options.search_delay,
        taper=None if options.taper is None else _taper(options.taper),
        **settings_of(options, "acf", "pfa", "training", "guard", "detector", "prefix"),
        **settings_of(options, "regularisation", "carrier_hz", "spacing_hz"),
    )


def as_train(options: Options, problem: Problem) -> Problem:
    """Return the problem whose unit is the command's train."""
    if is_limited(options):
        raise ValueError("@train cannot work within limits, which are searched block by block")
    if options.train_blocks == 1:
        raise ValueError("@train needs --train-blocks, of 2 or more")
    settings = settings_of(options, "train_blocks", "prefix")
    if options.command == "design" and options.prefix is None:
        settings["prefix"] = problem.n // 4
    if options.command == "cfar":
        radar = Radar(build_scene(options), problem.n)
        last_lag, shift = radar.needed_zone()
        settings["prefix"] = radar.prefix
        if problem.lag_weights is None:
            settings["lag_weights"] = (torch.arange(1, problem.n) <= last_lag).double()
        if options.zone_dopplers is None:
            settings["dopplers"] = [-shift, shift]
    return problem.replace(**settings).to(options.device)


def _taper(text: str) -> Taper:
    name, *parameters = text.split(":")
    try:
        return (name, *map(float, parameters)) if parameters else name
    except ValueError:
        raise SettingError(f"`taper` must be like hann or chebwin:70, but is {text}") from None
