"""Run on release 0.1, this stores the state dicts of some models, with their outputs."""

import sys
from pathlib import Path

import torch
from safetensors.torch import save_file

import torch_afdm as ta

INPUT = torch.randn(4, 16, dtype=torch.complex128, generator=torch.Generator().manual_seed(3)) / 2


def _problem(**settings):
    return ta.Problem(ta.AFDM(16), **settings)


def _fitted():
    u = torch.randn(2000, dtype=torch.complex128, generator=torch.Generator().manual_seed(4))
    return ta.MemoryPolynomialPA.fit(u, ta.RappPA(6.0)(u))


def _layer(designer):
    return ta.PerturbedAFDM(designer)


MAKERS = {
    "predictor": lambda: _layer(ta.load_predictor(_problem())),
    "oversampled": lambda: _layer(ta.load_predictor(_problem(oversampling=4))),
    "distortion": lambda: _layer(ta.load_predictor(_problem(pa=ta.RappPA(), distortion_weight=1))),
    "direct": lambda: _layer(ta.DirectPredictor(_problem(), width=4)),
    "solver": lambda: _layer(ta.NMLSSPG(_problem(pa=_fitted(), distortion_weight=0.5), 2)),
    "gps": lambda: _layer(ta.GPS(ta.AFDM(16))),
    "amplifier": _fitted,
}

if __name__ == "__main__":
    built, tensors = {name: make() for name, make in MAKERS.items()}, {}
    with torch.no_grad():
        for name, model in built.items():
            for weights in model.parameters():
                weights *= 1.05
            tensors[name] = torch.view_as_real(model(INPUT))
            tensors |= {f"{name}/{key}": value for key, value in model.state_dict().items()}
    save_file(tensors, Path(sys.argv[1], "states.safetensors"))
