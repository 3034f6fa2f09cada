"""Each command's --help."""

import re

import pytest

from tests.cli.spellings import spellings_of
from torch_afdm.cli.flags.parsers import PARSERS
from torch_afdm.cli.main import COMMANDS, main


def help_of(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    return capsys.readouterr().out


@pytest.mark.parametrize("command", PARSERS)
def test_help_is_grouped_and_plain(command, capsys):
    text = help_of(command, capsys)
    assert ({"Output"} if command == "show" else {"Output", "Run"}) <= set(
        re.findall(r"^(\w+):$", text, re.M)
    )
    assert not re.search(r"<function|0x|type:|--\w+_", text.replace("--print_config", ""))


@pytest.mark.parametrize("command", COMMANDS)
def test_help_starts_with_two_examples_that_parse_without_a_warning(command, capsys):
    title, *examples, gap = help_of(command, capsys).splitlines()[:4]
    assert (title, gap) == ("Examples:", "")
    for program, name, *words in map(str.split, examples):
        assert (program, name) == ("torch-afdm", command)
        if command == "train":
            with pytest.raises(SystemExit, match="0"):
                main([name, *words, "--print_config"])
        else:
            with PARSERS[name]().read(words) as args:
                assert args.given


def test_help_loads_no_large_library(python):
    code = f"""
import contextlib, sys
from torch_afdm.cli.main import main
for command in {[*PARSERS]}:
    with contextlib.suppress(SystemExit):
        main([command, "--help"])
print(sorted({{"torch", "scipy", "matplotlib"}} & {{*sys.modules}}))"""
    said = python("-c", code).out
    assert said.count("usage:") == len(COMMANDS) - 1
    assert said.endswith("[]\n")


def test_the_help_of_train_has_all_our_flags_and_then_few_of_lightnings(capsys):
    text = help_of("train", capsys)
    listed = re.findall(r"^  (?:-\w \w+, )?(--[\w.]+)", text, re.M)
    theirs = [flag for flag in listed if flag.startswith("--trainer")]
    assert listed[-len(theirs) :] == theirs
    assert "--trainer.max_steps" in theirs
    assert len(theirs) < 6
    ours = {flag for flag in spellings_of("train") if re.fullmatch(r"--(model|data)[\w.]+", flag)}
    assert {flag for flag in ours if not flag.endswith(".help")} <= {*listed}
    assert "type:" not in text
