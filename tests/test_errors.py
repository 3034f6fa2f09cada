"""An error carries its setting's name, and a command shows that as a flag."""

import dataclasses
import pickle

import pytest

import torch_afdm as ta
from torch_afdm.arguments.errors import Message
from torch_afdm.cli.flags.parsers import PARSERS


@pytest.mark.parametrize(
    ("call", "kind", "setting"),
    [
        (lambda: ta.AFDM(1), ValueError, "n"),
        (lambda: ta.AFDM(2.5), TypeError, "n"),
        (lambda: ta.Problem(ta.AFDM(), papr_weight=2.0), ValueError, "papr_weight"),
        (lambda: ta.Problem(ta.AFDM(), leakage_weight=0.1), ValueError, "leakage_weight"),
        (lambda: ta.Frame.of(8, empty=[8]), ValueError, "empty"),
        (lambda: ta.JakesChannel(delays=["a"]), TypeError, "delays"),
        (lambda: ta.JakesChannel.profile("tdl-a", 64), ValueError, "delay_spread_s"),
        (lambda: ta.load_predictor(ta.Problem(ta.AFDM()), steps=99), ValueError, "steps"),
    ],
)
def test_an_error_carries_its_setting_also_to_another_process(call, kind, setting):
    with pytest.raises(kind) as caught:
        call()
    copied = pickle.loads(pickle.dumps(caught.value))
    assert copied.setting == caught.value.setting == setting
    assert str(copied) == str(caught.value)
    assert "`" not in str(copied)


def test_only_marked_names_become_flags():
    message = Message("`max_blocks` is 3, but max_blocks.npy has `rows`; run `a b`", ["seed"])
    assert message == "max_blocks is 3, but max_blocks.npy has rows; run `a b`"
    spelled = message.spelled({"max_blocks": "--max-blocks", "seed": "--seed"})
    assert spelled == "--seed: --max-blocks is 3, but max_blocks.npy has rows; run `a b`"


def test_a_command_leaves_the_english_of_a_users_code_alone(cli, tmp_path):
    (tmp_path / "talks.py").write_text(
        "def receiver(*arguments):\n    raise ValueError('seed must be sown before max_blocks')\n"
    )
    said = cli("ber --designers conventional --receivers talks.receiver -o out", 2, True).err
    assert "error: seed must be sown before max_blocks" in said


def test_a_commands_options_cannot_be_changed():
    with PARSERS["compare"]().read(["--n", "16"]) as options:
        with pytest.raises(dataclasses.FrozenInstanceError):
            options.n = 8
        assert (options.with_defaults(c1=0.1).c1, options.c1, options.given) == (0.1, None, {"n"})
