"""What a transmitter's forward returns is sent, and each role can be a user's own."""

import copy
import math
import threading

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_afdm as ta
from tests.blocks import gaussian, qpsk, seeded
from torch_afdm.evaluation import Scene, compare, measure_ber, measure_cfar, measure_power

N = 33
AFDM = ta.AFDM(N, c1=2 / N)
PROBLEM = ta.Problem(AFDM, papr_weight=0.7)
FRAME = ta.Frame.of(N, range(0, N, 3), [16])
STAGES = {"pa": ta.RappPA(3.0), "channel": ta.JakesChannel(delays=[0, 1])}
SCENE = Scene([4, 15], pfa=1e-3, training=4)


class Tilt(nn.Module):
    """A cheap designer with a weight, a problem and a theta that depends on the whole block."""

    def __init__(self, problem=PROBLEM):
        super().__init__()
        self.problem, self.slope = problem, nn.Parameter(torch.tensor(0.4))

    def forward(self, x):
        return self.problem.project(self.slope * x.real.roll(1, -1) * x.imag.roll(2, -1))


class Silent(ta.PerturbedAFDM):
    def forward(self, x):
        return 0 * super().forward(x)


class Rewritten(ta.PerturbedAFDM):
    def forward(self, x):
        return self.afdm(x, self.design(x))


class Halved(Rewritten):
    def design(self, x):
        return super().design(x) / 2


class Wrapper(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x):
        return self.inner(x.reshape(-1, N)).reshape(x.shape)


def compiled(module):
    return torch.compile(module, backend="eager")


def limited(s):
    return s / (1 + 0.3 * s.abs())


def hooked(layer, change):
    layer.register_forward_hook(lambda module, inputs, output: change(output))
    return layer


def doubled_designer():
    designer = Tilt(PROBLEM.replace(theta_safe=math.pi / 4))
    designer.slope.data *= 2
    return designer


# Each sends what PerturbedAFDM(Tilt()) does.
ALIKE = {
    "Sequential": lambda: nn.Sequential(ta.PerturbedAFDM(Tilt()), nn.Identity()),
    "nested": lambda: nn.Sequential(nn.Sequential(ta.PerturbedAFDM(nn.Sequential(Tilt())))),
    "own wrapper": lambda: Wrapper(ta.PerturbedAFDM(Tilt())),
    "own forward": lambda: Rewritten(Tilt()),
    "own forward and design": lambda: Halved(doubled_designer()),
}
SILENT = {
    "subclass": lambda: Silent(Tilt()),
    "hook": lambda: hooked(ta.PerturbedAFDM(Tilt()), torch.zeros_like),
    "hook without a designer": lambda: hooked(ta.PerturbedAFDM(None, AFDM), torch.zeros_like),
    "wrapped": lambda: nn.Sequential(Silent(ta.GPS(AFDM))),
}


def llrs(layer, receiver=None, blocks=6, snr_db=15.0, **stages):
    link = ta.Link(layer, receiver=receiver, **STAGES | stages)
    bits = torch.randint(2, (blocks, 2 * link.sender.frame.count), generator=seeded(1))
    return link(bits, snr_db, seeded(2)), bits


def error_rate(llr, bits):
    return float(((llr > 0) != bits).float().mean())


@pytest.mark.parametrize("make", SILENT.values(), ids=SILENT)
def test_a_silent_layer_carries_nothing(make):
    receivers = {"mmse": ta.MMSEReceiver(), "replay": ta.ReplayReceiver(1)}
    for chosen in (None, receivers):
        sweep = measure_ber(AFDM, {"it": make()}, [30], max_blocks=40, receivers=chosen)
        assert all(0.45 < point.rate < 0.55 for point in sweep.points)
    sweep = measure_cfar(AFDM, {"it": make()}, [30], scene=SCENE, max_blocks=40)
    assert sweep.curve("it")[0].rate == 0
    assert not ta.Link(make()).send(torch.zeros(2 * N)).any()


@pytest.mark.parametrize("make", ALIKE.values(), ids=ALIKE)
@pytest.mark.parametrize(
    "receiver", [None, ta.MMSEReceiver(), ta.EPReceiver(2), ta.ReplayReceiver(1)], ids=str
)
def test_wrappers_and_subclasses_give_the_plain_layers_llrs(make, receiver):
    plain = llrs(ta.PerturbedAFDM(Tilt()), receiver)[0]
    assert_close(llrs(make(), receiver)[0], plain, atol=1e-3, rtol=1e-4)
    assert not torch.allclose(llrs(AFDM, receiver)[0], plain, atol=0.1)


@pytest.mark.slow
def test_a_compiled_layer_has_the_same_llrs_and_gradient():
    layers = [ta.PerturbedAFDM(Tilt()) for _ in range(2)]
    whole = torch.compile(layers[1], backend="aot_eager", fullgraph=True)
    plain, found = (llrs(layer)[0] for layer in (layers[0], whole))
    for llr in (plain, found):
        llr.square().mean().backward()
    assert_close(found, plain, atol=1e-3, rtol=1e-4)
    assert_close(*(layer.designer.slope.grad for layer in layers), atol=0, rtol=1e-3)


def test_distributed_data_parallel(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if torch.backends.mps.is_built() else "lo")
    store = torch.distributed.FileStore(str(tmp_path / "store"), 1)
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        layer = ta.PerturbedAFDM(Tilt())
        wrapped = nn.parallel.DistributedDataParallel(copy.deepcopy(layer))
        for module in (layer, wrapped):
            llrs(module, ta.MMSEReceiver())[0].square().mean().backward()
        assert_close(wrapped.module.designer.slope.grad, layer.designer.slope.grad)
        assert_close(*(llrs(module, ta.ReplayReceiver(1))[0] for module in (layer, wrapped)))
        plain, found = compare(PROBLEM, {"a": layer, "b": wrapped}, blocks=20).values()
        assert plain.objective == pytest.approx(found.objective) != 1
    finally:
        torch.distributed.destroy_process_group()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Sequential", "own forward", "compiled"])
def test_every_harness_scores_a_wrapped_layer_as_its_designer(name):
    wrapped = compiled(ta.PerturbedAFDM(Tilt())) if name == "compiled" else ALIKE[name]()
    both = {"designer": Tilt(), "wrapped": wrapped}
    amplified = PROBLEM.replace(pa=ta.RappPA(3.0), oversampling=3)
    plain, found = compare(amplified, both, blocks=30, reference="designer").values()
    skipped = {"microseconds": 0, "backend": None}
    assert found.as_dict() | skipped == pytest.approx(plain.as_dict() | skipped, abs=1e-4)
    assert found.agreement == pytest.approx(1)
    sweeps = (
        measure_ber(AFDM, both, [10], max_blocks=30, **STAGES),
        measure_cfar(AFDM, both, [0], scene=SCENE, max_blocks=30),
    )
    assert all(s.curve("designer")[0].events == s.curve("wrapped")[0].events > 0 for s in sweeps)
    plain, found = measure_power(AFDM, both, ta.RappPA(), evm=0.3, blocks=128).values()
    assert found.net_gain_db == pytest.approx(plain.net_gain_db, abs=1e-3)


def test_the_harnesses_measure_what_a_hook_makes_of_the_block():
    x, layer = qpsk(200, N), hooked(ta.PerturbedAFDM(Tilt()), limited)
    [score] = compare(PROBLEM, {"it": layer}, symbols=x).values()
    with torch.no_grad():
        s = limited(AFDM(x, Tilt()(x)))
    assert_close(score.peaks_db[0].float(), ta.papr_db(s))
    peaks, lobes = (PROBLEM.replace(papr_weight=weight) for weight in (1.0, 0.0))
    # The objective is that of the symbols which would give this block, over that of x.
    y, zero = AFDM.demodulate(s), torch.zeros(N)
    ratios = [
        p.engine.objective(y).references / p.engine.objective(x).references for p in (peaks, lobes)
    ]
    assert score.objective == pytest.approx(float((0.7 * ratios[0] + 0.3 * ratios[1]).mean()), 1e-4)
    assert score.objective != pytest.approx(
        float(PROBLEM(x, Tilt()(x).detach() + zero).mean()), 0.05
    )


@pytest.mark.parametrize("designer", [Tilt(), ta.GPS(AFDM, 3)], ids=["Tilt", "GPS"])
def test_replay_undoes_what_a_hook_does(designer):
    def clipped(s):
        return s / s.abs().clamp(min=0.5)

    layer = hooked(ta.PerturbedAFDM(designer), clipped)
    linear, replay = (
        error_rate(*llrs(layer, receiver, 60, 30.0, pa=None, channel=None))
        for receiver in (ta.MMSEReceiver(), ta.ReplayReceiver(2))
    )
    assert replay <= linear / 4
    assert linear > 2e-3


def test_side_information_reaches_replay_through_a_wrapper_that_reshapes():
    layer, replay = ta.PerturbedAFDM(ta.GPS(AFDM, 3)), ta.ReplayReceiver(1)
    assert_close(llrs(Wrapper(layer), replay)[0], llrs(layer, replay)[0])


def test_a_frames_pilots_are_not_rotated_inside_a_wrapper():
    with pytest.warns(UserWarning, match="rotating the pilots"):
        link = ta.Link(ALIKE["own wrapper"](), frame=FRAME)
    sent = AFDM.demodulate(link.send(torch.randint(2, (5, 2 * FRAME.count), generator=seeded())))
    assert_close(sent[:, ~FRAME.data], FRAME.pilots[~FRAME.data].cfloat().expand(5, -1))
    assert (sent[:, FRAME.data].angle() % (math.pi / 2) - math.pi / 4).abs().max() > 0.1


def test_threads_do_not_see_each_others_theta():
    layer, barrier, found = ta.PerturbedAFDM(Tilt()), threading.Barrier(2), {}
    hooked(layer, lambda s: (barrier.wait(60), s)[1])

    def send(seed):
        found[seed] = ta.Link(layer).sender.send(qpsk(3, N, seed=seed)).perturbation

    workers = [threading.Thread(target=send, args=(seed,)) for seed in (1, 2)]
    for step in ("start", "join"):
        for worker in workers:
            getattr(worker, step)()
    for seed in (1, 2):
        assert_close(found[seed], Tilt()(qpsk(3, N, seed=seed)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [nn.Sequential, ta.PerturbedAFDM, lambda d: compiled(nn.Sequential(ta.PerturbedAFDM(d)))],
)
def test_warnings_see_through_wrappers(wrap):
    few = {"max_blocks": 2}
    with pytest.warns(UserWarning, match="gps chooses by PAPR alone") as caught:
        measure_ber(AFDM, {"it": wrap(Tilt()), "gps": wrap(ta.GPS(AFDM, 2))}, [0], **few)
    assert caught[0].filename == __file__
    aperiodic = wrap(Tilt(PROBLEM.replace(acf="aperiodic")))
    with pytest.warns(UserWarning, match="it designs for the aperiodic ACF"):
        measure_cfar(AFDM, {"it": aperiodic}, [0], scene=SCENE, **few)
    with pytest.warns(UserWarning, match="safe angle of 16qam"):
        measure_ber(AFDM, {"it": wrap(Tilt())}, [0], constellation=ta.Constellation("16qam"), **few)


def test_a_wrapped_baseline_gets_the_comparisons_problem_and_keeps_its_side_information():
    gps = ta.GPS(AFDM, 3)
    bare, wrapped = compare(
        PROBLEM, {"a": gps, "b": nn.Sequential(ta.PerturbedAFDM(gps))}, blocks=30
    ).values()
    assert (wrapped.objective, wrapped.side_information_bits) == pytest.approx((bare.objective, 3))
    assert error_rate(*llrs(nn.Sequential(ta.PerturbedAFDM(gps)), snr_db=60.0, pa=None)) == 0


def test_a_wrapped_amplifier_keeps_its_memory():
    pa = ta.MemoryPolynomialPA(torch.tensor([[1, 0.3j, 0.1], [-0.1, 0, 0]]), 10.0)
    s = gaussian(4, N, dtype=torch.complex64)
    assert_close(ta.evm_db(nn.Sequential(pa), s), ta.evm_db(pa, s))
    assert not torch.allclose(ta.evm_db(lambda u: pa(u), s), ta.evm_db(pa, s), atol=1e-2)


def test_the_informed_receiver_is_the_default_and_knows_only_within_forward():
    layer = ta.PerturbedAFDM(Tilt())
    assert torch.equal(llrs(layer)[0], llrs(layer, ta.InformedReceiver())[0])
    with pytest.raises(ValueError, match="must be told what was sent"):
        ta.Link(layer, receiver=ta.InformedReceiver()).receive(gaussian(N), 10.0)

    def curious(received, taps, noise_var, sender):
        assert isinstance(sender, ta.Sender)
        assert (sender.transmission, sender.side_information) == (None, None)
        return ta.MMSEReceiver()(received, taps, noise_var, sender)

    assert llrs(layer, curious)[0].isfinite().all()


def zero_forcing(afdm, received, taps, noise_var):
    """By the dense matrix."""
    inverse = torch.linalg.inv(ta.channel_matrix(afdm, taps) @ afdm(torch.eye(N).to(received)).T)
    gains = inverse.abs().square().sum(-1)
    return (inverse @ received.unsqueeze(-1)).squeeze(-1), noise_var.unsqueeze(-1) * gains


@pytest.mark.parametrize("informed", [False, True])
@pytest.mark.filterwarnings("ignore:the receiver gets most bits wrong")  # It gives the symbols.
def test_an_own_equalizer_and_demapper_work_with_a_frame(informed):
    own = {
        "equalizer": zero_forcing,
        "demapper": lambda y, variance: torch.view_as_real(y).flatten(-2),
    }
    own = {"receiver": ta.InformedReceiver(**own)} if informed else own
    link = ta.Link(AFDM, ta.Constellation().double(), frame=FRAME, **own)
    bits = torch.randint(2, (2, 3, 2 * FRAME.count), generator=seeded())
    paths = ta.Paths([1, 0.4j], [0, 2], [0.3, -0.1])
    found = torch.view_as_complex(link(bits, 200.0, seeded(), paths).unflatten(-1, (-1, 2)))
    np.testing.assert_allclose(found, link.constellation.map(bits), atol=1e-6)


@pytest.mark.parametrize("informed", [False, True])
def test_an_own_equalizer_and_demapper_work_with_an_estimator(informed):
    afdm, calls = ta.AFDM(65, c1=3 / 65), []

    def demapper(y, variance):
        calls.append("demapper")
        return ta.Constellation().llr(y, variance)

    def equalizer(*arguments):
        calls.append("equalizer")
        return ta.mmse_equalize(*arguments)

    own = {"equalizer": equalizer, "demapper": demapper}
    stages = {
        "frame": ta.Frame.embedded_pilot(afdm, 1, 0.2),
        "estimator": ta.PilotEstimator(1, 0.2),
    }
    usual = error_rate(*llrs(afdm, None, 200, **stages))
    own = {"receiver": ta.InformedReceiver(**own)} if informed else own
    assert error_rate(*llrs(afdm, blocks=200, **stages, **own)) == pytest.approx(usual, rel=0.3)
    assert 0 < usual < 0.05
    assert calls == ["equalizer", *["equalizer"] * (not informed), "demapper"] * 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:these pilots cannot tell the paths apart")
def test_each_role_may_be_a_compiled_module():
    class Demapper(nn.Module):
        def forward(self, y, variance):
            return ta.Constellation().llr(y, variance)

    with torch.compiler.set_stance("force_eager"):
        parts = {"pa": ta.RappPA(3.0), "demapper": Demapper(), "frame": FRAME}
        parts["estimator"] = ta.PilotEstimator(1, 0.2)
        wrapped = {k: compiled(v) if isinstance(v, nn.Module) else v for k, v in parts.items()}
        assert torch.equal(llrs(compiled(AFDM), **wrapped)[0], llrs(AFDM, **parts)[0])
        receivers = {"it": compiled(ta.MMSEReceiver())}
        assert measure_ber(
            AFDM, {"it": compiled(Tilt())}, [0], receivers=receivers, max_blocks=2
        ).points
