"""A sweep of any links."""

import json

import pytest
import torch
from scipy.stats import norm

import torch_afdm as ta
from tests import remote
from tests.parts import Loud
from torch_afdm.evaluation import load_results, measure_ber, measure_links

N = 33
AFDM = ta.AFDM(N, c1=2 / N)
FRAME = ta.Frame.of(N, [0, 11, 22], [5])
FADING = ta.JakesChannel(delays=[0, 1.5])
FEW = {"max_blocks": 60, "seed": 2}


def layer(**settings):
    return ta.PerturbedAFDM(ta.load_predictor(ta.Problem(AFDM, **settings), steps=2))


def different_links():
    return {
        "plain": ta.Link(AFDM, channel=FADING),
        "framed": ta.Link(layer(theta_safe=FRAME.bounds(0.2)), frame=FRAME, channel=FADING),
        "16qam": ta.Link(
            ta.OTFS(N, 3),
            ta.Constellation("16qam"),
            pa=ta.RappPA(6.0),
            oversampling=3,
            channel=FADING,
            receiver=ta.EPReceiver(2),
        ),
        "short": ta.Link(ta.SingleCarrier(16), ta.Constellation("8psk")),
    }


@pytest.mark.parametrize("code", [None, 0.5])
def test_measure_ber_is_a_sweep_of_its_links(code):
    stages = {"pa": ta.RappPA(3.0), "channel": FADING, "frame": FRAME}
    designers = {"plain": AFDM, "designed": layer(theta_safe=FRAME.bounds(0.3))}
    receivers = {"mmse": ta.MMSEReceiver(), "ep": ta.EPReceiver(2)}
    run = {"ebno_db": [-5, 8], "code": code and ta.LDPC(code), **FEW}
    grid = measure_ber(AFDM, designers, receivers=receivers, **stages, **run)
    links = {
        f"{name} {by}": ta.Link(one, receiver=receiver, **stages)
        for name, one in designers.items()
        for by, receiver in receivers.items()
    }
    for old, new in zip(grid.points, measure_links(links, **run).points, strict=True):
        assert new.designer == f"{old.designer} {old.receiver}"
        assert (new.snr_db, new.events, new.trials) == (old.snr_db, old.events, old.trials)


def test_links_of_any_width_share_their_channels_and_their_noise():
    seen = {}

    def spy(name):
        def receiver(received, taps, noise_var, sender):
            seen[name] = received, taps
            return ta.MMSEReceiver()(received, taps, noise_var, sender)

        return receiver

    silent = {"layer": Loud(AFDM, 0.0), "channel": FADING}
    links = {
        "bpsk": ta.Link(constellation=ta.Constellation("bpsk"), receiver=spy("a"), **silent),
        "64qam": ta.Link(
            constellation=ta.Constellation("64qam"), receiver=spy("b"), frame=FRAME, **silent
        ),
    }
    sweep = measure_links(links, [0], **FEW)
    assert all(map(torch.equal, seen["a"], seen["b"]))
    assert [point.trials for point in sweep.points] == [60 * N, 60 * 6 * FRAME.count]


def test_ebno_counts_the_energy_that_is_sent():
    links = {
        "qpsk": ta.Link(AFDM),
        "bpsk": ta.Link(AFDM, ta.Constellation("bpsk")),
        "loud": ta.Link(Loud(AFDM, 2.0)),
        "weak": ta.Link(Loud(AFDM, 0.5), receiver=ta.MMSEReceiver()),
        "pilots": ta.Link(Loud(AFDM, 3.0), frame=FRAME),
    }
    sweep = measure_links(links, ebno_db=[2, 4], target_errors=3000)
    for point in sweep.points:
        useful = FRAME.count / (FRAME.count + 3) if point.designer == "pilots" else 1
        expected = norm.sf((2 * useful * 10 ** (point.ebno_db / 10)) ** 0.5)
        assert point.rate == pytest.approx(expected, rel=0.06), point
    assert [round(p.snr_db, 2) for p in sweep.points[:4]] == [5.01, 2, -1.01, 11.03]
    plain, loud = measure_ber(
        AFDM, {"a": None, "b": Loud(AFDM, 2.0)}, ebno_db=[4], channel=None, **FEW
    ).points
    assert (loud.ebno_db, loud.events) == (4, pytest.approx(plain.events, abs=1))
    with pytest.raises(ValueError, match="ebno_db has no meaning for it, whose energy is 0"):
        measure_links({"it": ta.Link(Loud(AFDM, 0.0))}, ebno_db=[0])


@pytest.mark.slow
@pytest.mark.parametrize("axis", ["snr_db", "ebno_db"])
@pytest.mark.parametrize("code", [None, 0.5])
def test_a_sweep_saves_resumes_loads_and_draws(axis, code, tmp_path):
    def run(levels, output=tmp_path / "run"):
        more = {axis: levels, "code": code and ta.LDPC(code, blocks=2), "output": output}
        return measure_links(different_links(), **more, **FEW)

    first, second = run([9.1]), run([-3, 9.1])
    assert (second.reused, second.points[len(first.points) :]) == (1, first.points)
    assert second.points == run([-3, 9.1], None).points == load_results(tmp_path / "run").points
    assert [vars(point)[axis] for point in second.curve("16qam")] == [-3, 9.1]
    assert list(second.amplifier) == ["16qam"]
    assert "framed: The frame has data on 29 of 33" in second.table()
    assert ("codeword has a rate of about 0.5, in 2 blocks" in second.table()) == bool(code)
    assert second.plot().get_xlabel().startswith({"snr_db": "SNR", "ebno_db": "Eb/N0"}[axis])
    content = json.loads(second.path.read_text())
    second.path.write_text(json.dumps(content | {"points": content["points"][1:]}))
    with pytest.warns(UserWarning, match="lacks some of its points at -3 dB"):
        assert run([-3, 9.1]).points == second.points


EDITS = {
    "links.16qam.pa": lambda links: setattr(links["16qam"], "pa", ta.RappPA(6.1)),
    "links.plain.channel": lambda links: setattr(links["plain"], "channel", None),
    "links.plain.prefix": lambda links: setattr(links["plain"], "prefix", 20),
    "links.16qam.receiver": lambda links: setattr(links["16qam"], "receiver", ta.EPReceiver(3)),
    "designers": lambda links: links["framed"].layer.designer.output.data.mul_(1.1),
}


@pytest.mark.slow
@pytest.mark.parametrize("setting", EDITS)
def test_an_edited_link_is_refused(setting, tmp_path):
    links, run = different_links(), {"max_blocks": 4, "output": tmp_path / "run"}
    measure_links(links, [5], **run)
    EDITS[setting](links)
    with pytest.raises(ValueError, match=f"other settings .*{setting}"):
        measure_links(links, [5], **run)


@pytest.mark.slow
@pytest.mark.parametrize("harness", ["ber", "links"])
def test_a_receiver_is_checked_in_the_link_that_is_measured(harness, tmp_path):
    def run(inner):
        def receiver(received, taps, noise_var, sender):
            assert sender.transmitter is not None
            return inner(received, taps, noise_var, sender)

        more = {"max_blocks": 10, "output": tmp_path / "{id}"}
        if harness == "ber":
            return measure_ber(AFDM, {"it": layer()}, [20], receivers={"r": receiver}, **more)
        return measure_links({"it": ta.Link(layer(), receiver=receiver)}, [20], **more)

    def doubled(*arguments):
        return 2 * ta.MMSEReceiver()(*arguments)

    assert [run(inner).reused for inner in (ta.MMSEReceiver(), doubled, ta.MMSEReceiver())] == [
        0,
        0,
        1,
    ]


def test_a_designer_that_draws_at_random_resumes_without_a_warning(tmp_path):
    class Jitter(torch.nn.Module):
        def forward(self, x):
            return 0.1 * torch.rand(x.shape)

    link = ta.Link(ta.PerturbedAFDM(Jitter(), AFDM), receiver=ta.MMSEReceiver())
    runs = [
        measure_links({"it": link}, ebno_db=[5], max_blocks=5, output=tmp_path / "a") for _ in "12"
    ]
    assert runs[1].reused == 1
    assert link.training


def test_the_simulated_gpu_gives_the_same_counts():
    here = measure_links(different_links(), ebno_db=[6], max_blocks=10)
    links = different_links()
    with remote.RemoteDevice():
        links = {name: link.to(remote.DEVICE) for name, link in links.items()}
        there = measure_links(links, ebno_db=[6], max_blocks=10, device=remote.DEVICE)
    assert [p.events for p in there.points] == pytest.approx([p.events for p in here.points], abs=1)


@pytest.mark.parametrize(
    ("arguments", "setting"),
    [
        ({"links": {}, "snr_db": [0]}, "links"),
        ({"links": {"it": AFDM}, "snr_db": [0]}, "links"),
        ({}, "snr_db"),
        ({"snr_db": [0], "ebno_db": [0]}, "snr_db"),
        ({"ebno_db": []}, "ebno_db"),
        ({"snr_db": [0], "code": 0.5}, "code"),
        ({"snr_db": [0], "max_blocks": 0}, "max_blocks"),
        ({"snr_db": [0], "device": "nowhere"}, "device"),
    ],
)
def test_a_bad_setting_is_named(arguments, setting):
    with pytest.raises((ValueError, TypeError), match=setting) as caught:
        measure_links(**{"links": {"it": ta.Link(AFDM)}} | arguments)
    assert caught.value.setting == setting
