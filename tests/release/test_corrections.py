"""The third release's sweeps keep their names, and only their wrong points are measured again."""

import json
import shutil
from importlib import import_module
from pathlib import Path

import pytest
import torch

import torch_afdm as ta
from tests.release.third import sweeps
from torch_afdm.evaluation import load_results
from torch_afdm.parts.fingerprints import describe

STORED = Path(__file__).parents[1] / "stored" / "sweeps-3"


def copied(name, folder):
    [path] = STORED.glob(f"{name}-*.json")
    return Path(shutil.copy(path, folder))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("pilots", "let a designer move the pilots"),
        ("pieces", "did not see the theta"),
        ("equalizer", "your own equalizer"),
        ("energy", "did not count the energy"),
    ],
)
@pytest.mark.filterwarnings("ignore:the designer counts on")
def test_wrong_points_are_measured_again(name, cause, tmp_path):
    path, run = copied(name, tmp_path), sweeps.SWEEPS[name]
    original, old = path.read_bytes(), load_results(path)
    with pytest.warns(UserWarning, match=f"not reused, since .*{cause}"):
        sweep = run(path)
    assert sweep.points == run(None).points != old.points
    assert path.with_suffix(".v3.json").read_bytes() == original
    assert run(path).reused


def test_a_sweep_whose_pilots_stayed_is_found_by_its_default_name(tmp_path):
    path = copied("spared", tmp_path)
    sweep = sweeps.SWEEPS["spared"](tmp_path / "spared-{id}")
    assert (sweep.path, sweep.reused) == (path, 2)


def test_a_loud_transmitters_points_keep_their_snr_and_get_their_true_ebno(tmp_path):
    path = copied("loud", tmp_path)
    [old] = load_results(path).points
    assert sweeps.SWEEPS["loud"](path).reused == 0
    _, kept = load_results(path).points
    assert (kept.snr_db, kept.events) == (old.snr_db, old.events)
    assert kept.ebno_db == pytest.approx(old.ebno_db + 6.021)


def test_a_comparison_that_could_move_its_pilots_opens_with_a_warning():
    with pytest.warns(UserWarning, match="could move the frame's pilots"):
        assert load_results(STORED / "compare.json")["it"].objective < 1


def test_each_part_has_its_stored_identity_whatever_attributes_it_gains():
    parts = sweeps.parts()
    for part in parts.values():
        for module in part.modules() if isinstance(part, torch.nn.Module) else ():
            module.added_later = 3.0
    stored = json.loads((STORED / "identities.json").read_text())
    assert {name: describe(part) for name, part in parts.items()} == stored


def test_a_setting_counts_and_so_does_any_attribute_of_a_users_subclass():
    class Own(ta.RappPA):
        pass

    for part, name in ((ta.NMLSSPG(ta.Problem(ta.AFDM())), "backend"), (Own(), "note")):
        before = describe(part)
        setattr(part, name, "torch")
        assert describe(part) != before


def test_the_old_modules_and_names():
    assert import_module("torch_afdm.link.channel").Paths is ta.Paths
    assert import_module("torch_afdm.roles").Designer is ta.Designer
    with pytest.raises(AttributeError, match="has no attribute 'Link'"):
        import_module("torch_afdm.link.channel").Link  # noqa: B018

    class Informed(ta.InformedReceiver):
        def forward(self, received, taps, noise_var, sender):
            x, theta, samples = sender.transmission
            assert theta is sender.transmission.theta
            assert torch.equal(sender.replay(x)[0], samples)
            return super().forward(received, taps, noise_var, sender)

    problem = ta.Problem(ta.AFDM(8))
    assert not problem.engine.offsets
    assert problem.engine.bounds().shape == (8,)
    link = ta.Link(ta.PerturbedAFDM(ta.GPS(problem.afdm)), pa=ta.RappPA(), receiver=Informed())
    assert (link(torch.ones(16), 30.0) > 0).all()


def test_a_subclass_may_use_the_names_that_our_classes_have_gained():
    class Noted(ta.RappPA):
        def __init__(self):
            super().__init__()
            self.settings = {"note": 1}

    class Static(ta.PerturbedAFDM):
        send = None

        @staticmethod
        def design(x):
            return torch.full(x.shape, 0.1)

    link = ta.Link(Static(None, ta.AFDM(8)), pa=Noted())
    assert "ibo_db=0.0" in repr(link) and describe(link.pa).startswith("Noted")
    assert (link(torch.ones(16), 30.0) > 0).all()
