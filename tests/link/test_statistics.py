"""A link's receiver and its statistics: chosen once, found once, and each block's own."""

import copy
import dataclasses
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_afdm as ta
from tests import remote
from tests.blocks import gaussian, seeded
from tests.parts import Counted, own_equalizer
from torch_afdm.link.receivers.learned import LearnedReceiver

N = 33
AFDM = ta.AFDM(N, c1=2 / N)
FRAME = ta.Frame.embedded_pilot(AFDM, 1, 0.2)
FADING = ta.JakesChannel(delays=[0, 1])
ESTIMATED = {"frame": FRAME, "estimator": ta.PilotEstimator(1, 0.2)}


@pytest.fixture(autouse=True)
def _without_gradients(monkeypatch):
    monkeypatch.setattr("torch_afdm.link.sender._TRIAL_SYMBOLS", 2048)
    with torch.no_grad():
        yield


class Tilt(nn.Module):
    """A designer whose result does not depend on the rounding of a batch."""

    def __init__(self, problem):
        super().__init__()
        self.problem, self.slope = problem, nn.Parameter(torch.tensor(2.0))

    def forward(self, x):
        theta = self.slope * x.real.roll(1, -1) * (x.imag.roll(2, -1) + 0.4 * x.real.roll(3, -1))
        return self.problem.project(theta if self.problem.max_offset is None else 1j * theta, x)


def llrs(link, *batch, snr_db=18.0):
    bits = torch.randint(2, (*batch, 2 * link.sender.frame.count), generator=seeded(1))
    return link(bits, snr_db, seeded(2))


def designed(bound=0.3):
    return ta.PerturbedAFDM(Counted(Tilt(ta.Problem(AFDM, FRAME.bounds(bound)))))


@pytest.mark.parametrize(
    "stages", [{}, {"frame": FRAME}, ESTIMATED], ids=["plain", "frame", "estimated"]
)
def test_one_equalizer_by_two_names_gives_the_same_llrs(stages):
    ours, own = (
        llrs(ta.Link(designed(), pa=ta.RappPA(3.0), channel=FADING, equalizer=one, **stages), 20)
        for one in (ta.mmse_equalize, own_equalizer)
    )
    assert torch.equal(ours, own)


def test_no_receiver_is_built_in_a_call_but_one_that_is_set_counts(monkeypatch):
    link, built = ta.Link(designed(), channel=FADING), []
    for kind in (ta.MMSEReceiver, ta.InformedReceiver):
        monkeypatch.setattr(
            kind, "__init__", lambda *a, usual=kind.__init__: built.append(a) or usual(*a)
        )
    informed = llrs(link, 4)
    link.receive(gaussian(N), 10.0, torch.ones(1, 1) + 0j)
    assert not built
    link.receiver = ta.EPReceiver(2)
    assert torch.equal(
        llrs(link, 4), llrs(ta.Link(designed(), channel=FADING, receiver=link.receiver), 4)
    )
    link.receiver, link.demapper = None, lambda y, variance: 3 * link.constellation.llr(y, variance)
    assert llrs(link, 4).abs().mean() > 1.5 * informed.abs().mean()


def test_send_propagate_and_receive_are_the_link():
    link = ta.Link(designed(), pa=ta.RappPA(3.0), channel=FADING, frame=FRAME)
    bits = torch.randint(2, (2, 3, 2 * FRAME.count), generator=seeded())
    received, taps = link.propagate(link.send(bits), 12.0, seeded(2))
    assert torch.equal(link.receive(received, 12.0, taps), link(bits, 12.0, seeded(2)))


def test_statistics_are_found_once():
    link = ta.Link(designed(), pa=ta.RappPA(3.0), channel=FADING, **ESTIMATED)
    designer, own = link.layer.designer, 8 * (1 + link.estimator.refinements)
    first = llrs(link, 8)
    assert designer.blocks == own + 2048 // FRAME.count
    designer.blocks = 0
    assert torch.equal(llrs(link, 8), first)
    assert designer.blocks == own + 4


def test_a_closure_that_changes_is_noticed():
    level = [1.0]
    link = ta.Link(
        designed(), pa=lambda s: s / (1 + level[0] * s.abs()), receiver=ta.MMSEReceiver()
    )
    llrs(link, 4)
    level[0] = 0.2
    assert torch.equal(llrs(link, 4), llrs(copy.deepcopy(link), 4))


CHANGES = {
    "weights in place": lambda link: link.layer.designer[0].slope.data.mul_(0.1),
    "problem": lambda link: setattr(link.layer.designer[0], "problem", ta.Problem(AFDM, 0.1)),
    "back-off": lambda link: setattr(link.pa, "ibo_db", 3.1),
    "amplifier": lambda link: setattr(link, "pa", None),
    "oversampling": lambda link: setattr(link, "oversampling", 2),
    "points": lambda link: link.constellation.coordinates.data[0].mul_(0.8),
    "hook": lambda link: link.layer.register_forward_hook(lambda _, __, s: 0.7 * s),
    "precision": lambda link: link.double(),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_statistics_follow_any_change_of_the_sender(change):
    points = ta.Constellation(learnable=True)
    link = ta.Link(designed(), points, pa=ta.RappPA(3.0), receiver=ta.MMSEReceiver())
    before = llrs(link, 4)
    change(link)
    after = llrs(link, 4)
    assert not torch.allclose(after.float(), before)
    assert torch.equal(after, llrs(copy.deepcopy(link), 4))  # A copy starts without statistics.


def test_a_receiver_that_edits_its_sender_gets_the_statistics_of_the_edit():
    def misled(received, taps, noise_var, sender):
        true, other = sender.statistics(received), dataclasses.replace(sender, pa=None)
        assert abs(other.statistics(received).gain) > 1.1 * abs(true.gain)
        return ta.MMSEReceiver()(received, taps, noise_var, sender)

    links = [ta.Link(designed(), pa=ta.RappPA(), receiver=r) for r in (misled, ta.MMSEReceiver())]
    assert all(torch.equal(llrs(links[0], 4), llrs(links[1], 4)) for _ in range(2))


def test_a_sender_that_learns_passes_its_gradient_through_the_statistics():
    with pytest.warns(UserWarning, match="safe angle"):
        link = ta.Link(designed(3.0), pa=ta.RappPA(), receiver=ta.MMSEReceiver()).double()
    slope, received = link.layer.designer[0].slope, gaussian(2, N)
    slope.fill_(0.3)

    def total():
        return link.receive(received, 10.0).sum()

    with torch.inference_mode():
        total()
    lower = total()
    with torch.enable_grad():
        gradients = [torch.autograd.grad(total(), slope)[0] for _ in range(2)]
    slope += 1e-7
    assert gradients[0] == gradients[1] == pytest.approx(float(total() - lower) / 1e-7, rel=1e-3)
    assert torch.equal(pickle.loads(pickle.dumps(link)).receive(received, 10.0).sum(), total())


RECEIVING = {
    "informed": {},
    "mmse": {"receiver": ta.MMSEReceiver()},
    "ep": {"receiver": ta.EPReceiver(3)},
    "replay": {"receiver": ta.ReplayReceiver(1)},
    "learned": {"receiver": LearnedReceiver(ta.Constellation(), False, 0.2)},
    "learned and informed": {"receiver": LearnedReceiver(ta.Constellation(), True, 0.2)},
    "estimated": ESTIMATED,
    "estimated with replay": {**ESTIMATED, "receiver": ta.ReplayReceiver(1)},
}
# The shape of a batch, and that of its settings.
SHAPES = [((5,), (5,)), ((2, 3), (2, 3)), ((2, 3), (2, 1)), ((2, 3), (3,))]


def bounded(setting, bounds):
    """Return a layer whose problem has these bounds, a number or ``[...]``."""
    if setting == "max_offset":
        return ta.PerturbedAFDM(Tilt(ta.Problem(AFDM, FRAME.bounds(1.0), max_offset=bounds / 3)))
    return ta.PerturbedAFDM(
        Tilt(ta.Problem(AFDM, FRAME.bounds(torch.as_tensor(bounds)[..., None])))
    )


@pytest.mark.slow
@pytest.mark.parametrize("stages", RECEIVING.values(), ids=RECEIVING)
@pytest.mark.parametrize(("batch", "shape"), SHAPES, ids=str)
@pytest.mark.parametrize("setting", ["theta_safe", "max_offset"])
@pytest.mark.filterwarnings("ignore:theta_safe is")
def test_each_block_is_received_as_by_a_link_with_its_own_settings(
    stages, batch, shape, setting, monkeypatch
):
    monkeypatch.setattr("torch_afdm.link.receivers.messages._CACHED_SCORES", 4 * 20 * N)
    values = torch.tensor([0.05, 0.8, 0.3])  # The second is beyond the safe angle.
    bounds = values[torch.arange(torch.Size(shape).numel()) % 3].view(shape)
    stages = {"pa": ta.RappPA(3.0), "channel": FADING, **stages}
    found = llrs(ta.Link(bounded(setting, bounds), **stages), *batch)
    for value in bounds.unique():
        own, alone = (bounds == value).expand(batch), ta.Link(bounded(setting, value), **stages)
        assert_close(found[own].sigmoid(), llrs(alone, *batch)[own].sigmoid(), atol=5e-3, rtol=0)


def test_many_settings_get_fewer_trial_blocks_each_and_a_wrapper_may_flatten_them():
    class Flat(nn.Sequential):
        def forward(self, x):
            return self[0](x.flatten(0, -2)).view(x.shape)

    bounds = torch.linspace(0.02, 0.4, 60)
    layer = ta.PerturbedAFDM(Counted(bounded("theta_safe", bounds).designer))
    spread = ta.Link(layer).sender.statistics(gaussian(60, N, dtype=torch.complex64)).spread
    assert layer.designer.blocks <= 16 * 2048 // N
    assert_close(spread.angles.abs().amax(-1), bounds, atol=1e-4, rtol=0)
    plain, flat = (ta.Link(one, receiver=ta.ReplayReceiver(1)) for one in (layer, Flat(layer)))
    assert_close(llrs(flat, 6, 10).flatten(0, 1), llrs(plain, 60))


@pytest.mark.parametrize("receiver", [ta.EPReceiver(2), ta.ReplayReceiver(1)], ids=str)
def test_the_shipped_predictor_with_a_weight_per_block_on_the_simulated_gpu(receiver):
    problem = ta.Problem(AFDM, papr_weight=torch.tensor([[0.0], [1.0]]))
    link = ta.Link(ta.PerturbedAFDM(ta.load_predictor(problem, steps=2)), receiver=receiver)
    bits = torch.randint(2, (2, 2, 2 * N), generator=seeded())
    here = link(bits, 12.0, seeded())
    with remote.RemoteDevice():
        there = link.to(remote.DEVICE)(bits.to(remote.DEVICE), 12.0, seeded()).cpu()
    assert_close(there.sigmoid(), here.sigmoid(), atol=1e-2, rtol=0)
