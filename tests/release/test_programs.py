"""Programs and models from each release keep working."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import torch_afdm as ta
from tests.blocks import gaussian
from tests.release import models, program, surface
from tests.release.second import models as second_models
from tests.release.second import program as second_program
from tests.release.third import models as third_models
from tests.release.third import program as third_program
from torch_afdm import evaluation
from torch_afdm.predictors import checkpoint

HERE = Path(__file__).parent
FOLDERS = {"first": HERE, "second": HERE / "second", "third": HERE / "third"}
PROGRAMS = {"first": program, "second": second_program, "third": third_program}
MAKERS = {"second": second_models.MAKERS, "third": third_models.MAKERS}
SURFACES = {name: json.loads((at / "surface.json").read_text()) for name, at in FOLDERS.items()}


# The second release's LLRs were too large with comb pilots, and with replay. With a user's
# equalizer, they did not allow for the rotations.
OVERCONFIDENT = {("second", "links", index) for index in (1, 5, 7)}
# Its Eb/N0 took this transmitter's energy to be nominal, though it sends less.
ENERGY_WAS_FREE = {("second", "counts", 1): 4}
# The place of a figure, and the range of today's over it. The SNR of GPS left its 3 bits of side
# information out, and the receiver counted ACE's outward moves as noise.
RECOUNTED = {("second", "powers", 4): (4, 1.05, 1.2), ("third", "ber", 0): (0, 0.9, 1.1)}
# Too large as well were the LLRs of replay, and of any link whose estimator refines.
OVERCONFIDENT_MODELS = {("second", name) for name in ("replay", "mmse", "ep")}
OVERCONFIDENT_MODELS.add(("third", "estimated"))
# The argument whose default has changed, from what and to what. The EVM was QPSK's limit for any
# constellation, and a new sweep has today's format.
CHANGED_DEFAULTS = {
    "measure_power": ("evm", "0.175", "None"),
    "tune_for_limits": ("evm", "0.175", "None"),
    "torch_afdm.evaluation.results.sweeps.Sweep": ("version", "3", "5"),
}


def assert_same_decisions(now, released, sure):
    """Corrected LLRs keep their sign wherever they were sure."""
    assert (abs(released) > sure).any()
    assert (now * released)[abs(released) > sure].min() > 0


def breaks(released, now):
    """Tell whether a call that fitted the released parameters could fail, or mean another thing."""
    if released == surface.parameters(torch.nn.Module):  # Its *args and **kwargs refuse all.
        released = []
    positional = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
    defaults, known = {p[0]: p[2] for p in now}, {p[0] for p in released}
    return (
        [p[:2] for p in now[: len(positional)]] != [p[:2] for p in positional]
        or not known <= defaults.keys()
        or any(default not in (None, defaults[name]) for name, _, default in released)
        or any(p[2] is None and "VAR" not in p[1] for p in now if p[0] not in known)
    )


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        (lambda a, b=1, d=3, *, c=2: 0, False),
        (lambda a=0, b=1, c=2: 0, False),
        (lambda a, d=3, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, b=5, *, c=2: 0, True),
        (lambda a, b=1: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
)
def test_a_break_is_noticed(now, broken):
    released = surface.parameters(lambda a, b=1, *, c=2: 0)
    assert breaks(released, surface.parameters(now)) == broken


@pytest.mark.parametrize("release", SURFACES)
def test_names_and_signatures(release):
    names, released = SURFACES[release]["names"], SURFACES[release]["signatures"]
    assert set(names["torch_afdm"]) <= set(ta.__all__)
    assert set(names["torch_afdm.evaluation"]) <= set(evaluation.__all__)
    now = surface.signatures()
    for path in released:
        module, _, name = path.rpartition(".")
        if module and module.islower():  # A class that has moved is still found at its old path.
            now |= surface.described(path, getattr(importlib.import_module(module), name))
    for name, (argument, old, new) in CHANGED_DEFAULTS.items():
        now[name] = [[*p[:2], old] if p[::2] == [argument, new] else p for p in now[name]]
    assert [name for name in released if name not in now or breaks(released[name], now[name])] == []


@pytest.mark.parametrize(
    ("release", "command"), [(name, c) for name in SURFACES for c in SURFACES[name]["flags"]]
)
def test_flags_and_their_defaults(release, command):
    now, released = surface.flags(command), SURFACES[release]["flags"][command]
    released = {flag: default for flag, default in released.items() if not flag.endswith(".help")}
    assert {flag: now.get(flag, "is gone") for flag in released} == released


@pytest.mark.filterwarnings("ignore:these pilots cannot tell the paths apart")
@pytest.mark.parametrize("release", PROGRAMS)
def test_a_program_gives_its_results(release, tmp_path, monkeypatch):
    # The default predictor has changed. These figures are those of no_moves.
    for kind, pairs in checkpoint._SHIPPED.items():
        monkeypatch.setitem(checkpoint._SHIPPED, kind, [pair._replace(lead=0) for pair in pairs])
    found = PROGRAMS[release].results(tmp_path)
    for name, parts in json.loads((FOLDERS[release] / "program.json").read_text()).items():
        # Counts and quantiles pass through float32, which another processor may round otherwise.
        slack = 2e-3 if name in ("counts", "scores", "ber", "llr", "powers") else 1e-5
        for index, (got, released) in enumerate(zip(found[name], parts, strict=True)):
            if (release, name, index) in OVERCONFIDENT:
                assert_same_decisions(np.array(got), np.array(released), 5)
                continue
            if (release, name, index) in ENERGY_WAS_FREE:
                place = ENERGY_WAS_FREE[release, name, index]
                assert got.pop(place) < 0.8 * released.pop(place)
            if (release, name, index) in RECOUNTED:
                place, low, high = RECOUNTED[release, name, index]
                assert low < got.pop(place) / released.pop(place) < high
            np.testing.assert_allclose(got, released, rtol=slack, atol=slack / 10, err_msg=name)


@pytest.mark.parametrize("name", ["predictor", "oversampled", "distortion"])
@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_the_released_checkpoints_give_the_same_theta(name, backend):
    problem = models.MAKERS[name]().designer.problem
    predictor = ta.load_predictor(problem, name.replace("predictor", "unrolled"), backend)
    for weights in predictor.parameters():
        weights.data *= 1.05  # As when the outputs were stored.
    expected = torch.view_as_complex(load_file(HERE / "models.safetensors")[name]).cfloat()
    output = ta.PerturbedAFDM(predictor)(models.INPUT.cfloat())
    torch.testing.assert_close(output, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", models.MAKERS)
@torch.no_grad()
def test_state_dicts_load_and_pickled_models_run(name):
    stored = load_file(HERE / "models.safetensors")
    state = {k.partition("/")[2]: v for k, v in stored.items() if k.startswith(f"{name}/")}
    fresh = models.MAKERS[name]()
    fresh.load_state_dict(state)
    pickled = torch.load(HERE / "models.pt", weights_only=False)[name]  # Our own file.
    for model in (fresh, pickled):
        for dtype in (torch.complex128, torch.complex64):
            output = model(models.INPUT.to(dtype))
            expected = torch.view_as_complex(stored[name]).to(output)
            torch.testing.assert_close(output, expected, atol=1e-3, rtol=0)
    assert repr(pickled)
    assert pickled(gaussian(5, 16, dtype=torch.complex64) / 4).isfinite().all()


@pytest.mark.parametrize(
    ("release", "name"), [("second", "tuned"), *((k, name) for k in MAKERS for name in MAKERS[k])]
)
@torch.no_grad()
def test_later_releases_models_and_links_load_and_run(release, name):
    stored = load_file(FOLDERS[release] / "models.safetensors")
    loaded = [torch.load(FOLDERS[release] / "models.pt", weights_only=False)[name]]
    if name in MAKERS[release]:
        state = {k.partition("/")[2]: v for k, v in stored.items() if k.startswith(f"{name}/")}
        loaded.append(MAKERS[release][name]())
        loaded[-1].load_state_dict(state)
    for model in loaded:
        if (release, name) in OVERCONFIDENT_MODELS:
            assert_same_decisions(second_models.output(model), stored[name], 0.5)
        else:
            torch.testing.assert_close(second_models.output(model), stored[name], atol=1e-3, rtol=0)
        assert repr(model)


def test_the_second_releases_pickled_results_load():
    stored = torch.load(FOLDERS["second"] / "models.pt", weights_only=False)
    fresh = second_models.results()
    assert (stored["scene"], stored["cfar"].points) == (fresh["scene"], fresh["cfar"].points)
    for kind, figure in (("compare", "papr_db"), ("power", "power_db")):
        old, new = (getattr(results[kind]["plain"], figure) for results in (stored, fresh))
        assert old == pytest.approx(new, abs=1e-3)
    assert all(stored[kind].plot().lines for kind in ("compare", "cfar", "power"))


def test_the_third_releases_pickled_results_load():
    stored = torch.load(FOLDERS["third"] / "models.pt", weights_only=False)
    fresh = third_models.results()
    assert stored["code"] == fresh["code"]
    assert all(stored[kind].points == fresh[kind].points for kind in ("coded", "cfar"))
    for kind, figure in (("compare", "papr_db"), ("power", "power_db")):
        old, new = (getattr(results[kind]["plain"], figure) for results in (stored, fresh))
        assert old == pytest.approx(new, abs=1e-3)
    assert all(stored[kind].latex() for kind in ("compare", "coded", "cfar", "power"))
