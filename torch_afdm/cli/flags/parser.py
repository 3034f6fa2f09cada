"""The parser of a command."""

import contextlib
import re
from argparse import Action
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentParser, Namespace, get_loader, set_loader

from torch_afdm.decimal_yaml import decimal_yaml
from .configs import any_encoding
from .help import PlainFormatter, with_examples
from .idle import warn_of_idle
from .messages import naming_flags
from .names import parse_names


class Parser(ArgumentParser):
    """A command's flags. Each can be written with hyphens or underscores, or in a YAML file."""

    def __init__(self, command: str, description: str, *examples: str) -> None:
        titles = f"torch-afdm {command}", "%(prog)s [FLAGS]", description
        set_loader(titles[0], self._load, (yaml.YAMLError,))
        super().__init__(*titles, exit_on_error=False, parser_mode=titles[0])
        self.formatter_class = PlainFormatter
        self.add_argument("--config", action="config", help="A YAML file with any of these flags.")
        self.command, self._examples, self._flags = command, examples, dict[str, Action]()
        self.words: dict[str, str] = {}  # the flag for each name in the library's messages
        self.stands_for: dict[str, str] = {}  # such a name, for a flag that takes it if given
        self.names: Callable[[Namespace], Sequence[str]] = lambda _: ()  # of the designers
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
        form: dict = {"default": None if callable(first) else default}
        if kind is bool:
            form = {"action": "store_true"}
        else:
            form |= {"type": kind, "nargs": "+"} if first is not default else {"type": kind | None}
        self.words[name] = f"--{name.replace('_', '-')}"
        names = dict.fromkeys([self.words[name], f"--{name}", *aliases])
        self._flags[name] = self._topic.add_argument(*names, help=help, **form)

    def restate(self, **helps: str) -> None:
        """Replace help texts. One that says what holds "if unset" hides the usual default."""
        for name, help in helps.items():
            self._flags[name].help = help

    @contextlib.contextmanager
    def read(self, arguments: list[str]) -> Iterator[Namespace]:
        """Yield the flags, with the names of those ``given`` and the designers that are ``named``.

        Those without an effect get a warning. Within the block, all messages name flags.
        """
        typed = {word.partition("=")[0] for word in arguments}
        if typed & {"-h", "--help", "--print_config"}:
            unset = [name for name, flag in self._flags.items() if "if unset" in str(flag.help)]
            self.set_defaults(dict.fromkeys(unset))
        with naming_flags(self.words), any_encoding():
            with decimal_yaml():
                args, spelt = self.parse_args(arguments, defaults=False), {}
            args.given = [name for name in self._flags if args.get(name) is not None]
            for name, flag in self._flags.items():
                word = next((word for word in flag.option_strings if word in typed), None)
                if name not in args.given:
                    args[name] = flag.default
                elif word or args[name] != flag.default:  # A file may well list every default.
                    spelt[name] = self.words[name] = word or self.words[name]
            for name in self.stands_for.keys() & {*args.given}:
                self.words[self.stands_for[name]] = self.words[name]
            args.command = self.command
            args.named = parse_names(self.names(args))
            warn_of_idle(args, spelt)
            yield args

    def format_help(self, *formatter: Any) -> str:
        return with_examples(self.command, self._examples, super().format_help(*formatter))

    def _load(self, text: str) -> object:
        """Read YAML. In a file of flags, one value stands for a list of it, as in a shell."""
        content = get_loader("yaml")(text)
        for name, value in content.items() if isinstance(content, dict) else ():
            takes_list = name in self._flags and self._flags[name].nargs == "+"
            if takes_list and not isinstance(value, list | None):
                several = isinstance(value, str) and not Path(value).is_file()
                content[name] = value.split() if several else [value]
        return content
