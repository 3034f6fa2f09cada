"""Run on release 0.2, this stores the state dicts of some models, with their outputs."""

import sys
from pathlib import Path

import torch
from safetensors.torch import save_file

import torch_afdm as ta

N = 24
SYMBOLS = ta.Constellation().double().sample(4, N, generator=torch.Generator().manual_seed(3))


def _afdm():
    return ta.AFDM(N, c1=3 / (2 * N))


def _layer(make=ta.load_predictor, **settings):
    return ta.PerturbedAFDM(make(ta.Problem(_afdm(), **settings)))


def _fitted():
    u = torch.randn(2000, dtype=torch.complex128, generator=torch.Generator().manual_seed(4))
    return ta.MemoryPolynomialPA.fit(u, ta.RappPA(6.0)(u)).at_backoff(14.0)


def _link(layer, **stages):
    return ta.Link(layer, pa=ta.RappPA(4.0), channel=ta.JakesChannel(delays=[0, 1]), **stages)


def _framed(receiver):
    frame = ta.Frame.embedded_pilot(_afdm(), 1, 0.2)
    layer = _layer(theta_safe=frame.bounds(0.3))
    return _link(layer, receiver=receiver, frame=frame, estimator=ta.PilotEstimator(1, 0.2))


MAKERS = {
    "predictor": _layer,
    "zone": lambda: _layer(dopplers=[0.5], lag_weights=torch.arange(N - 1.0)),
    "leakage": lambda: _layer(pa=_fitted(), oversampling=3, leakage_weight=0.5),
    "warm": lambda: _layer(lambda p: ta.WarmStart(ta.NMLSSPG(p, 2), ta.load_predictor(p))),
    "gps": lambda: _layer(lambda p: ta.GPS(p.afdm, problem=p)),
    "clip": lambda: ta.ClipAndFilter(ta.OTFS(N, 4)),
    "single carrier": lambda: ta.SingleCarrier(N),
    "default link": lambda: _link(_layer()),
    "baseline link": lambda: _link(ta.PerturbedAFDM(ta.PerSlot(_afdm()))),
    "mmse": lambda: _framed(ta.MMSEReceiver()),
    "ep": lambda: _framed(ta.EPReceiver(2)),
    "replay": lambda: _link(_layer(), receiver=ta.ReplayReceiver(1)),
}


def output(model):
    if not isinstance(model, ta.Link):
        return torch.view_as_real(model(SYMBOLS))
    bits = ta.Constellation().decide(SYMBOLS[:, : model.sender.frame.count])
    return (model.double()(bits, 12.0, torch.Generator().manual_seed(5)) / 2).tanh()


if __name__ == "__main__":
    built, tensors = {name: make() for name, make in MAKERS.items()}, {}
    with torch.no_grad():
        for name, model in built.items():
            for weights in model.parameters():
                weights *= 1.05
            tensors[name] = output(model)
            tensors |= {f"{name}/{key}": value.clone() for key, value in model.state_dict().items()}
    save_file(tensors, Path(sys.argv[1], "states.safetensors"))
