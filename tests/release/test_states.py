"""The state dict of a module from any release loads, and gives the output that it gave."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import torch_afdm as ta
from tests.release import models
from tests.release.fourth import models as fourth
from tests.release.second import models as second
from tests.release.third import models as third
from torch_afdm.predictors.definition import build_designer

STORED = Path(__file__).parents[1] / "stored"
MAKERS = {2: second.MAKERS, 3: third.MAKERS}
# Their LLRs were too large: those of replay, and of any link whose estimator refines.
OVERCONFIDENT = {(2, "replay"), (2, "mmse"), (2, "ep"), (3, "estimated")}


def restored(model, release, name):
    """Load a model's stored state. Return the output that is stored with it."""
    stored = load_file(STORED / f"release-{release}" / "states.safetensors")
    state = {k.partition("/")[2]: v for k, v in stored.items() if k.startswith(f"{name}/")}
    model.load_state_dict(state)
    return stored[name]


@pytest.mark.parametrize("name", models.MAKERS)
@torch.no_grad()
def test_the_first_releases(name):
    expected = torch.view_as_complex(restored(model := models.MAKERS[name](), 1, name))
    for dtype in (torch.complex128, torch.complex64):
        output = model(models.INPUT.to(dtype))
        torch.testing.assert_close(output, expected.to(output), atol=1e-3, rtol=0)


@pytest.mark.parametrize(("release", "name"), [(k, name) for k in MAKERS for name in MAKERS[k]])
@torch.no_grad()
def test_the_second_and_third_releases(release, name):
    expected = restored(model := MAKERS[release][name](), release, name)
    output = second.output(model)
    if (release, name) in OVERCONFIDENT:  # They keep their sign wherever they were sure.
        assert (output * expected)[expected.abs() > 0.5].min() > 0
    else:
        torch.testing.assert_close(output, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", fourth.PROBLEMS | fourth.OF_ONE_DEPTH)
@torch.no_grad()
def test_each_predictor_that_the_fourth_release_shipped(name):
    problem = fourth.problem(name)
    if name in fourth.OF_ONE_DEPTH:
        layer = ta.PerturbedAFDM(build_designer(name, problem))
    else:
        layer = ta.PerturbedAFDM(ta.load_predictor(problem, steps=2))
    before = fourth.output(layer)
    expected = restored(layer, 4, name)
    assert (before - expected).abs().max() > 1e-3
    torch.testing.assert_close(fourth.output(layer), expected, atol=1e-5, rtol=0)
