"""Parts keep the descriptions by which stored work knows them."""

import json
from pathlib import Path

import torch

import torch_afdm as ta
from tests.blocks import ONE_DEPTH
from tests.release.third import sweeps
from torch_afdm.parts.fingerprints import describe

STORED = Path(__file__).parents[1] / "stored" / "sweeps-3"


def test_each_part_has_its_stored_identity_whatever_attributes_it_gains():
    parts = sweeps.parts(ONE_DEPTH)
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
