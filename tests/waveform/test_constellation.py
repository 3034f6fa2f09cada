import math

import pytest
import torch
from torch.testing import assert_close

import torch_afdm as ta
from tests.blocks import gaussian, seeded

NAMES = ["bpsk", "qpsk", "8psk", "16-PSK", "4pam", "8qam", "16QAM", "32qam", "8x2qam", "1024qam"]


@pytest.mark.parametrize("name", NAMES)
def test_unit_power_gray_labels_and_round_trip(name):
    constellation = ta.Constellation(name).double()
    points = constellation.points
    assert_close(points.abs().square().mean().item(), 1.0)
    distances = (points[:, None] - points).abs().fill_diagonal_(9)
    assert all(
        (a ^ b).bit_count() == 1 for a, b in (distances < distances.min() + 1e-9).nonzero().tolist()
    )
    bits = torch.randint(2, (3, 5 * constellation.bits_per_symbol), generator=seeded())
    symbols = constellation.map(bits)
    assert torch.equal(constellation.decide(symbols), bits)
    assert torch.equal(constellation.llr(symbols, 1e-4) > 0, bits > 0)


@pytest.mark.parametrize(
    ("name", "kind", "width"),
    [("bpsk", "pam", 1), ("4pam", "pam", 2), *((f"{2**k}qam", "qam", k) for k in (2, 4, 6, 8, 10))],
)
def test_points_and_llrs_equal_sionnas(sionna, name, kind, width):
    ours = ta.Constellation(name).double()
    theirs = sionna.mapping.Constellation(kind, width, precision="double")
    assert_close(ours.points, theirs.points.cpu())
    y, variance = gaussian(4, 9), 0.05 + gaussian(4, 9, seed=1).abs()
    demapper = sionna.mapping.Demapper("app", constellation=theirs, precision="double")
    assert_close(ours.llr(y, variance), demapper(y, variance).cpu())


@pytest.mark.parametrize(
    ("wide", "high"), [(2, 2), (4, 2), (4, 4), (8, 2), (8, 4), (8, 8), (32, 32)]
)
def test_safe_angle_follows_proposition_1(wide, high):
    angle = math.atan((high - 1) / (wide - 1)) - math.asin(
        (high - 2) / math.hypot(wide - 1, high - 1)
    )
    assert ta.Constellation(f"{wide}x{high}qam").safe_angle == pytest.approx(angle)


@pytest.mark.parametrize("points", ["bpsk", "4pam", "8psk", gaussian(8)])
def test_safe_angle_is_where_errors_begin(points):
    constellation = ta.Constellation(points).double()
    points, angle = constellation.points, constellation.safe_angle

    def errs(turn):
        turned = (points * torch.exp(torch.tensor(sign * 1j * turn)) for sign in (1, -1))
        return any((constellation.decide(y) != constellation.decide(points)).any() for y in turned)

    assert errs(1.001 * angle)
    assert not any(errs(share * angle) for share in (0.3, 0.6, 0.999))


def test_learnable_points_get_gradients_and_keep_unit_power():
    constellation = ta.Constellation("qpsk", learnable=True)
    constellation.map(torch.tensor([0, 1])).real.sum().backward()
    assert constellation.coordinates.grad.any()
    constellation.coordinates.data *= 3
    assert_close(constellation.points.abs(), torch.ones(4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ta.Constellation("2048qam"), "'2048qam' is unknown"),
        (lambda: ta.Constellation([1, 2, 3]), "power of two"),
        (lambda: ta.Constellation([1, 1]), "must not all be the same"),
        (lambda: ta.Constellation().map(torch.ones(3)), "multiple of 2"),
        (lambda: ta.Constellation().map(torch.tensor([1, -1])), "0 or 1"),
        (lambda: ta.Constellation().llr(gaussian(4), 0.0), "noise_var must be above 0"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_samples_are_drawn_on_the_generators_device_and_then_moved():
    indices = []

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function is torch.Tensor.__getitem__:
                indices.append(args[1].device.type)
            return function(*args, **kwargs or {})

    constellation = ta.Constellation("16qam").to("meta")
    with Watch():
        assert constellation.sample(3, generator=torch.Generator()).is_meta
    assert indices == ["meta"]
