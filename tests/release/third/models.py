"""Run on release 0.3, this stores the state dicts of some models, with their outputs."""

import sys
from pathlib import Path

import torch
from safetensors.torch import save_file

import torch_afdm as ta
from tests.release.second.models import N, output

RUN = Path(__file__).parents[2] / "stored" / "release-3" / "shaping"


def _afdm():
    return ta.AFDM(N, c1=3 / (2 * N))


def _layer(make=ta.load_predictor, detach=False, **settings):
    return ta.PerturbedAFDM(make(ta.Problem(_afdm(), **settings)), detach=detach)


def _link(layer, receiver, **stages):
    channel = ta.JakesChannel(delays=[0, 1])
    return ta.Link(layer, pa=ta.RappPA(4.0), channel=channel, receiver=receiver, **stages)


def _equalized():
    pa = ta.MemoryPolynomialPA(torch.tensor([[1, 0.1j], [0, 0], [-0.2, 0]]), 4.0)
    settings = {"pa": pa, "oversampling": 3, "distortion_weight": 0.5, "equalized": True}
    return _layer(lambda problem: ta.NMLSSPG(problem, 2), max_offset=0.1, **settings)


def _estimated():
    frame = ta.Frame.embedded_pilot(_afdm(), 1, 0.2)
    layer = _layer(theta_safe=frame.bounds(1.0), max_offset=0.15)
    return _link(layer, ta.MMSEReceiver(), frame=frame, estimator=ta.PilotEstimator(1, 0.2))


def _learned():
    receiver = ta.load_receiver(RUN / "receiver.safetensors")
    return _link(_layer(), receiver, constellation=receiver.constellation)


MAKERS = {
    "offsets": lambda: _layer(max_offset=0.22),
    "offsets by the solver": lambda: _layer(lambda p: ta.NMLSSPG(p, 3), max_offset=0.1),
    "equalized": _equalized,
    "detached": lambda: _layer(detach=True),
    "extension": lambda: ta.ActiveConstellationExtension(_afdm(), passes=3),
    "mmse": lambda: _link(_layer(), ta.MMSEReceiver()),
    "ep with offsets": lambda: _link(_layer(max_offset=0.22), ta.EPReceiver(3)),
    "replay with offsets": lambda: _link(_layer(max_offset=0.22), ta.ReplayReceiver(1)),
    "estimated": _estimated,
    "learned receiver": _learned,
}


if __name__ == "__main__":
    built, tensors = {name: make() for name, make in MAKERS.items()}, {}
    with torch.no_grad():
        for name, model in built.items():
            for weights in model.parameters():
                weights *= 1.05
            tensors[name] = output(model)
            tensors |= {f"{name}/{key}": value.clone() for key, value in model.state_dict().items()}
    save_file(tensors, Path(sys.argv[1], "states.safetensors"))
