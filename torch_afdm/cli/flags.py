"""What the commands' parsers have in common."""

import re
from typing import Any

import yaml
from jsonargparse import ArgumentParser, Namespace, set_loader

from torch_afdm.checks import check_integer

MAX_NUMBERS = 65_536


class _Loader(yaml.SafeLoader):
    """YAML in which 1:8 is text, not a number in base 60, and in which 1e-6 is a number."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        if kind is yaml.ScalarNode and implicit[0]:
            if ":" in value:
                return self.DEFAULT_SCALAR_TAG
            if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+", value):
                return "tag:yaml.org,2002:float"
        return super().resolve(kind, value, implicit)


set_loader("torch-afdm", lambda text: yaml.load(text, _Loader), (yaml.YAMLError,))


class Parser(ArgumentParser):
    """A command's parser. Each flag can be written with hyphens or with underscores."""

    @classmethod
    def for_command(cls, command: str, description: str, more: str = "") -> "Parser":
        """Return a parser that raises on a mistake, and reads flags from a YAML file too."""
        parser = cls(
            prog=f"torch-afdm {command}",
            usage=f"%(prog)s {more}[FLAGS]",
            description=description,
            exit_on_error=False,
            parser_mode="torch-afdm",
        )
        parser.add_argument(
            "--config", action="config", help="A YAML file with any of these flags."
        )
        return parser

    def topic(self, title: str) -> None:
        """List the flags that follow under a heading, with any that it has already."""
        known = (group for group in self._action_groups if group.title == title)
        self._topic: Any = next(known, None) or self.add_argument_group(title)

    def flag(self, name: str, kind: Any, default: Any, help: str, *aliases: str) -> None:
        """Add a flag. One of kind bool takes no value, and one of a list kind takes several."""
        names = [*dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"]), *aliases]
        if kind is bool:
            self._topic.add_argument(*names, action="store_true", help=help)
        elif isinstance(kind, list):
            self._topic.add_argument(*names, type=kind[0], nargs="+", default=default, help=help)
        else:
            self._topic.add_argument(*names, type=kind, default=default, help=help)

    def read(self, arguments: list[str]) -> Namespace:
        """Parse, taking a word such as -10:2:10 for a value rather than for a flag."""
        self._negative_number_matcher = re.compile(r"-\.?\d")
        return self.parse_args(arguments)

    def format_help(self, *formatter: Any) -> str:
        """Show one spelling of each flag, and no Python types."""
        text = super().format_help(*formatter)
        text = re.sub(r",\s+--\w+_\w+( [^,\n]+?)?(?=,|\n|  )", "", text)
        return re.sub(r"\s+\((required,\s+)?type:\s[^()]*?(default:\s+([^()]*))?\)", _default, text)


def _default(note: re.Match[str]) -> str:
    return "" if note[3] in (None, "null") else f" (default: {note[3]})"


def verbatim(word: object) -> str:
    """Keep a word as typed, for :func:`numbers`."""
    return str(word)


def numbers(name: str, words: list[str]) -> list[float]:
    """Return the numbers in lists with commas, and in ranges as start:stop or start:step:stop."""
    values: list[float] = []
    for word in re.findall(r"[^][,\s]+", " ".join(map(str, words))):
        try:
            parts = [float(part) for part in word.split(":")]
            start, step, stop = parts if len(parts) > 2 else (parts[0], 1, parts[-1])
            count = int((stop - start) / step + 1 + 1e-9)
        except (ValueError, ZeroDivisionError, OverflowError):
            count = 0
        if count < 1:
            raise ValueError(f"{name} must be numbers, or a range such as 0:5:20, but has {word!r}")
        if len(values) + count > MAX_NUMBERS:
            raise ValueError(
                f"{name} has too many points: {word} makes {count:,}, and the limit is "
                f"{MAX_NUMBERS:,}. A range is start:step:stop"
            )
        values += [round(start + k * step, 12) for k in range(count)]
    return values


def samples(name: str, words: list[str]) -> list[Any]:
    """Return :func:`numbers`, with the whole ones as integers."""
    return [value if value % 1 else int(value) for value in numbers(name, words)]


def indices(name: str, words: list[str], low: int, high: int) -> list[int]:
    """Return :func:`numbers` that must be whole, and within two ends."""
    return [check_integer(f"each {name}", v, low, high) for v in samples(f"{name}s", words)]
