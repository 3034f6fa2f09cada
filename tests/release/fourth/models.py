"""Run on release 0.4, this stores the state dict of each shipped predictor, with its output."""

import sys
from functools import partial
from pathlib import Path

import torch
from safetensors.torch import save_file

import torch_afdm as ta
from tests.release.second.models import N

RAPP = ta.RappPA(3.0)
DISTORTION = {"pa": RAPP, "distortion_weight": 0.5}
LEAKAGE = {"pa": RAPP, "oversampling": 4, "leakage_weight": 0.3}
TRAIN = {"train_blocks": 2, "prefix": 4}
OFFSETS, RESERVED = {"max_offset": 0.2}, {"reserved": [3, 11], "max_offset": 0.0}
ENDINGS = {
    "": {},
    "_oversampled": {"oversampling": 4},
    "_distortion": DISTORTION,
    "_doppler": {"dopplers": [0.0, 0.5]},
    "_leakage": LEAKAGE,
}
FAMILIES = {"proximal": {}, "any_depth": {}, "proximal_offsets": OFFSETS, "offsets": OFFSETS}
PREDISTORTED = {"pa": ta.predistort(RAPP), "distortion_weight": 0.5}
# A problem for each checkpoint.
PROBLEMS = {a + b: FAMILIES[a] | ENDINGS[b] for a in FAMILIES for b in ENDINGS} | {
    "proximal_predistorted": PREDISTORTED,
    "proximal_offsets_predistorted": PREDISTORTED | OFFSETS,
    "train": TRAIN,
    "train_amplified": TRAIN | LEAKAGE,
    "train_offsets": TRAIN | OFFSETS,
    "train_offsets_amplified": TRAIN | LEAKAGE | OFFSETS,
    "reserved": RESERVED,
    "reserved_distortion": RESERVED | DISTORTION,
    "reserved_leakage": RESERVED | LEAKAGE,
    "reserved_train": RESERVED | TRAIN,
    "reserved_train_amplified": RESERVED | TRAIN | LEAKAGE,
}
# These three have one depth, and the names of their definitions.
OF_ONE_DEPTH = {"unrolled": {}, "oversampled": {"oversampling": 4}, "distortion": DISTORTION}
SYMBOLS = ta.Constellation().double().sample(2, 2, N, generator=torch.Generator().manual_seed(3))


def problem(name):
    return ta.Problem(ta.AFDM(N), **(PROBLEMS | OF_ONE_DEPTH)[name])


def output(layer):
    reserved = layer.designer.problem.reserved
    return torch.view_as_real(layer(SYMBOLS if reserved is None else SYMBOLS * ~reserved))


if __name__ == "__main__":
    tensors = {}
    with torch.no_grad():
        for name in PROBLEMS | OF_ONE_DEPTH:
            load = partial(ta.load_predictor, steps=2 if name in PROBLEMS else None)
            layer = ta.PerturbedAFDM(load(problem(name), name))
            for weights in layer.parameters():
                weights *= 1.05
            tensors[name] = output(layer)
            tensors |= {f"{name}/{key}": value.clone() for key, value in layer.state_dict().items()}
    save_file(tensors, Path(sys.argv[1], "states.safetensors"))
