"""The parser of a command."""

import contextlib
import re
from argparse import Action
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentParser, get_loader, set_loader

from torch_afdm.arguments.grids import combinations
from torch_afdm.storage.decimal_yaml import decimal_yaml
from .configs import any_encoding
from .help import PlainFormatter, with_examples
from .idle import idle_in_all, warn_of_idle
from .lists import STUDY_HELP, joined, values_of
from .messages import name_flags_of_wrong_types, naming_flags
from .names import parse_names
from .options import Options

_STUDIED = ("compare", "ber", "cfar", "power")


class Parser(ArgumentParser):
    """A command's flags. Each can be written with hyphens or underscores, or in a YAML file."""

    def __init__(self, command: str, description: str, *examples: str) -> None:
        program = f"torch-afdm {command}"
        self.takes_lists = command in _STUDIED
        description += f" {STUDY_HELP}" * self.takes_lists
        set_loader(program, self._load, (yaml.YAMLError,))
        super().__init__(
            program, "%(prog)s [FLAGS]", description, exit_on_error=False, parser_mode=program
        )
        self.formatter_class = PlainFormatter
        self.add_argument("--config", action="config", help="A YAML file with any of these flags.")
        self.command, self._examples = command, examples
        self._flags: dict[str, Action] = {}
        self._kinds: dict[str, object] = {}  # of the flags that take a number, or a list of them
        self.flag_of: dict[str, str] = {}  # by the names of the library's settings
        self.stands_for: dict[str, str] = {}  # such a name, for a flag that takes it if given
        self.names: Callable[[Options], Sequence[str]] = lambda _: ()  # of the designers
        self._negative_number_matcher = re.compile(r"-\.?\d")  # So -10:2:10 is a value.

    def operand(self, name: str, help: str) -> None:
        """Add the word that comes before the flags."""
        self.usage = f"%(prog)s {name.upper()} [FLAGS]"
        self.add_argument(name, type=str, help=help)

    def topic(self, title: str) -> None:
        """List the flags that follow under a heading, with any that it has already."""
        known = (group for group in self._action_groups if group.title == title)
        self._topic = next(known, None) or self.add_argument_group(title)

    def flag(self, name: str, default: Any, help: str, *aliases: str, kind: Any = None) -> None:
        """Add a flag of its default's type, or for a type an unset one. A list takes many words."""
        first = default[0] if isinstance(default, list) else default
        kind = kind or (first if callable(first) else type(first))
        usual = None if callable(first) else default
        form: dict[str, Any]
        if kind is bool:
            form = {"action": "store_true"}
        elif isinstance(default, list):
            form = {"default": usual, "type": kind, "nargs": "+"}
        elif self.takes_lists and kind in (int, float, float | str):
            form = {"default": usual, "type": kind | str | None}
            self._kinds[name] = kind
        else:
            form = {"default": usual, "type": kind | None}
        self.flag_of[name] = f"--{name.replace('_', '-')}"
        names = dict.fromkeys([self.flag_of[name], f"--{name}", *aliases])
        self._flags[name] = self._topic.add_argument(*names, help=help, **form)

    def restate(self, **helps: str) -> None:
        """Replace help texts. One that says what holds "if unset" hides the usual default."""
        for name, help in helps.items():
            self._flags[name].help = help

    @contextlib.contextmanager
    def read(self, arguments: list[str]) -> Iterator[Options]:
        """Yield the options. Those without an effect get a warning.

        Within the block, all messages name flags.
        """
        typed = {word.partition("=")[0] for word in arguments}
        if typed & {"-h", "--help", "--print_config"}:
            unset = [name for name, flag in self._flags.items() if "if unset" in str(flag.help)]
            self.set_defaults(dict.fromkeys(unset))
        name_flags_of_wrong_types(self)
        with naming_flags(self.flag_of), any_encoding():
            numeric = [word for name in self._kinds for word in self._flags[name].option_strings]
            with decimal_yaml():
                parsed = self.parse_args(joined(arguments, numeric), defaults=False)
            values, spellings = dict(parsed.items()), {}
            given = frozenset(name for name in self._flags if values.get(name) is not None)
            for name, flag in self._flags.items():
                word = next((word for word in flag.option_strings if word in typed), None)
                if name not in given:
                    values[name] = flag.default
                elif word or values[name] != flag.default:  # A file may well list every default.
                    spellings[name] = self.flag_of[name] = word or self.flag_of[name]
            for name in self.stands_for.keys() & given:
                self.flag_of[self.stands_for[name]] = self.flag_of[name]
            options = Options(self.command, values, given, varied=self._varied(values))
            options = replace(options, named=parse_names(self.names(options)))
            runs = [options.at(one) for one in combinations(options.varied)]
            warn_of_idle(idle_in_all(runs), spellings)
            yield options if options.varied else runs[0]

    def format_help(self, *formatter: Any) -> str:
        return with_examples(self.command, self._examples, super().format_help(*formatter))

    def _varied(self, values: Mapping[str, object]) -> dict[str, list[float | str]]:
        """Return the values of each flag that has several, in the order that they were given in."""
        numeric = (name for name in values if name in self._kinds)
        lists = {name: values_of(name, self._kinds[name], values[name]) for name in numeric}
        return {name: several for name, several in lists.items() if several}

    def _load(self, text: str) -> object:
        """Read YAML. In a file of flags, one value stands for a list of it, as in a shell."""
        content = get_loader("yaml")(text)
        for name, value in content.items() if isinstance(content, dict) else ():
            takes_list = name in self._flags and self._flags[name].nargs == "+"
            if takes_list and not isinstance(value, list | None):
                several = isinstance(value, str) and not Path(value).is_file()
                content[name] = value.split() if several else [value]
            elif name in self._kinds and isinstance(value, list):
                content[name] = f"[{','.join(map(str, value))}]"
        return content
