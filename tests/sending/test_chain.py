"""All harnesses send alike, and the link knows the theta that any wrapper really sent."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_afdm as ta
from tests import reference, remote
from tests.blocks import qpsk, seeded
from tests.parts import Counted, InPieces, RandomSigns
from torch_afdm.evaluation import Scene, compare, measure_ber, measure_cfar, measure_power
from torch_afdm.sending import observer

N = 33
AFDM = ta.AFDM(N, c1=2 / N)
FRAME = ta.Frame.of(N, range(0, N, 4), [14, 15])
KINDS = {"rotations": ta.Problem(AFDM), "offsets": ta.Problem(AFDM, max_offset=0.2)}
MOVING = "ignore:the designer counts on"


@pytest.fixture(autouse=True)
def _without_gradients():
    with torch.no_grad():
        yield


class Sparing(nn.Sequential):
    """A designer that leaves the pilots alone by itself."""

    def forward(self, x):
        return self[0](x) * FRAME.data


@pytest.mark.parametrize("problem", KINDS.values(), ids=KINDS)
@pytest.mark.filterwarnings(MOVING, "ignore:sparing leaves the problem's bounds")
def test_no_harness_lets_a_designer_move_the_pilots(problem):
    predictor = ta.load_predictor(problem)
    both, pa = {"plain": predictor, "sparing": Sparing(predictor)}, ta.RappPA(4.0)
    assert predictor(FRAME.fill(qpsk(FRAME.count)))[FRAME.pilots != 0].abs().max() > 0.05
    amplified = problem.replace(pa=pa, oversampling=3)
    plain, sparing = compare(amplified, both, frame=FRAME, blocks=50).values()
    skipped = {"microseconds": 0, "backend": None}
    assert plain.as_dict() | skipped == pytest.approx(sparing.as_dict() | skipped)
    run = {"frame": FRAME, "pa": pa, "max_blocks": 300}
    scene = Scene([4, 15], pfa=1e-3, training=4)
    for sweep in (
        measure_cfar(AFDM, both, [0], scene=scene, **run),
        measure_ber(AFDM, both, [8], **run),
    ):
        assert sweep.curve("plain")[0].events == sweep.curve("sparing")[0].events > 0
    plain, sparing = measure_power(AFDM, both, pa, evm=0.4, frame=FRAME, blocks=128).values()
    assert plain.power_db == pytest.approx(sparing.power_db)


def test_compare_scores_the_blocks_that_numpy_makes_with_fixed_pilots_and_says_so():
    predictor, x = ta.load_predictor(KINDS["rotations"]), FRAME.fill(qpsk(40, FRAME.count))
    with pytest.warns(UserWarning, match="counts on rotating the pilots"):
        [score] = compare(predictor.problem, {"it": predictor}, symbols=x, frame=FRAME).values()
    theta = predictor(x).numpy() * FRAME.data.numpy()
    powers = abs((x.numpy() * np.exp(1j * theta)) @ reference.modulation_matrix(N, AFDM.c1).T) ** 2
    expected = 10 * np.log10(powers.max(-1) / powers.mean(-1))
    np.testing.assert_allclose(score.peaks_db[0], expected, atol=1e-3)


class Reversed(nn.Sequential):
    def forward(self, x):
        return self[0](x.flip(0)).flip(0)


class EvenFirst(nn.Sequential):
    def forward(self, x):
        s = torch.empty_like(x)
        for start in (1, 0) if len(x) > 1 else (0,):
            s[start::2] = self[0](x[start::2])
        return s


class BestOfThree(nn.Sequential):
    def forward(self, x):
        tries = torch.stack([self[0](x) for _ in range(3)])
        best = ta.papr_db(tries).argmin(0)
        return tries.gather(0, best[None, ..., None].expand(1, *x.shape))[0]


class WarmedUp(nn.Sequential):
    def forward(self, x):
        self[0](torch.ones_like(x))
        s = self[0](x)
        self[0](x[:1])
        return s


class Clipped(InPieces):
    def forward(self, x):
        s = super().forward(x)
        return -s / s.abs().clamp(min=1.5) * 1.5


class Scaled(InPieces):
    def forward(self, x):
        return super().forward(2 * x) / 2


class WherePeaksAreHigh(nn.Sequential):
    limit_db = 5.5

    def forward(self, x):
        s = AFDM(x)
        high = ta.papr_db(s) > self.limit_db
        return s.index_put((high,), self[0](x[high]))


class Never(WherePeaksAreHigh):
    limit_db = 99.0


class OnlyIfBetter(nn.Sequential):
    def forward(self, x):
        plain, designed = AFDM(x), self[0](x)
        return torch.where((ta.papr_db(designed) < ta.papr_db(plain))[..., None], designed, plain)


class TwoLayers(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.first, self.second = layer, ta.PerturbedAFDM(layer.designer, layer.afdm)

    def forward(self, x):
        return torch.cat([self.first(x[:1]), self.second(x[1:])]) if len(x) > 1 else self.first(x)


class OwnDesign(ta.PerturbedAFDM):
    def forward(self, x):
        return self.afdm(x, self.design(symbols=x))

    def design(self, symbols):
        return self.designer(symbols)


class WithoutDesign(ta.PerturbedAFDM):
    def forward(self, x):
        return self.afdm(x, self.designer(x))


WRAPPERS = {kind.__name__: kind for kind in (InPieces, Reversed, EvenFirst, BestOfThree, WarmedUp)}
WRAPPERS |= {"Clipped": Clipped, "Scaled": Scaled, "TwoLayers": TwoLayers}
WRAPPERS |= {kind.__name__: kind for kind in (WherePeaksAreHigh, Never, OnlyIfBetter)}
WRAPPERS["OwnDesign"] = lambda layer: OwnDesign(layer.designer, layer.afdm)
RECEIVERS = {"default": None, "mmse": ta.MMSEReceiver(), "replay": ta.ReplayReceiver(1)}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
@pytest.mark.parametrize("receiver", RECEIVERS.values(), ids=RECEIVERS)
def test_a_receiver_is_told_the_rotations_that_were_sent(wrap, receiver, monkeypatch):
    monkeypatch.setattr("torch_afdm.link.sender._TRIAL_SYMBOLS", 512)
    link = ta.Link(wrap(ta.PerturbedAFDM(RandomSigns(), AFDM)), receiver=receiver)
    bits = torch.randint(2, (8, 2 * N), generator=seeded())
    assert torch.equal(link(bits, 40.0, seeded()) > 0, bits > 0)


def test_a_random_theta_that_the_link_cannot_see_gets_a_warning():
    link = ta.Link(WithoutDesign(RandomSigns(), AFDM))
    with pytest.warns(UserWarning, match=r"WithoutDesign sends without calling .* design\(x\)"):
        link.sender.send(qpsk(4, N))


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_blocks_with_the_same_symbols_keep_their_own_rotations_and_their_pilots(wrap):
    link = ta.Link(wrap(ta.PerturbedAFDM(RandomSigns(), AFDM)), frame=FRAME)
    sent = link.sender.send(FRAME.fill(qpsk(FRAME.count)).expand(7, N))
    assert not sent.perturbation[:, ~FRAME.data].any()
    expected = AFDM(sent.symbols, sent.perturbation)
    if wrap is Clipped:
        expected = -expected / expected.abs().clamp(min=1.5) * 1.5
    assert_close(sent.clean, expected)


@pytest.mark.parametrize("wrap", [InPieces, Reversed, EvenFirst, WarmedUp, Scaled, TwoLayers])
def test_a_wrapper_sends_a_given_theta_on_the_right_blocks(wrap):
    sender = ta.Link(wrap(ta.PerturbedAFDM(RandomSigns(), AFDM))).sender
    x, theta = qpsk(8, N), torch.rand(8, N)
    assert_close(sender.chain.send(x, theta).clean, AFDM(x, theta))


@pytest.mark.parametrize("problem", KINDS.values(), ids=KINDS)
@torch.enable_grad()
def test_pieces_give_the_plain_layers_llrs_and_gradient_and_are_designed_once(problem):
    designer, found = Counted(ta.UnrolledPredictor(problem, 2, 4)), []
    bits = torch.randint(2, (8, 2 * N), generator=seeded())
    for wrap in (lambda layer: layer, InPieces, Reversed):
        designer.blocks = 0
        llr = ta.Link(wrap(ta.PerturbedAFDM(designer)), pa=ta.RappPA())(bits, 15.0, seeded())
        found.append((llr, *torch.autograd.grad(llr.tanh().sum(), designer[0].output)))
        assert designer.blocks == 8
    for other in found[1:]:
        assert_close(other, found[0], atol=2e-3, rtol=2e-3)


@pytest.mark.filterwarnings(MOVING)
def test_a_layer_that_never_calls_its_design_keeps_the_pilots_too():
    class Direct(ta.PerturbedAFDM):
        def forward(self, x):
            return 0.5j * self.afdm(x, self.designer(x))

    predictor, x = ta.load_predictor(KINDS["rotations"]), FRAME.fill(qpsk(5, FRAME.count))
    sent = ta.Link(Direct(predictor), frame=FRAME).sender.send(x)
    assert_close(sent.clean, 0.5j * AFDM(x, predictor(x) * FRAME.data))


def test_our_own_layer_returns_its_theta_without_an_observer(monkeypatch):
    monkeypatch.delattr(observer.Observer, "watch")
    layer, x = ta.PerturbedAFDM(ta.NMLSSPG(KINDS["rotations"], 2)), qpsk(5, N)
    s, theta = layer.send(x)
    assert torch.equal(theta, layer.designer(x))
    assert_close(s, layer(x))
    assert torch.equal(ta.Link(layer).sender.send(x).perturbation, theta)
    with pytest.raises(AttributeError, match="watch"):
        ta.Link(nn.Sequential(layer)).sender.send(x)


@pytest.mark.slow
def test_pieces_on_the_simulated_gpu():
    layer = ta.PerturbedAFDM(ta.GPS(AFDM, 2))
    bits = torch.randint(2, (8, 2 * N), generator=seeded())
    link = ta.Link(Reversed(InPieces(layer)), receiver=ta.ReplayReceiver(1))
    with remote.RemoteDevice():
        llr = link.to(remote.DEVICE)(bits.to(remote.DEVICE), 40.0, seeded()).cpu()
    assert torch.equal(llr > 0, bits > 0)
