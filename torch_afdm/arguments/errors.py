"""Errors and warnings that carry the names of the settings that they are about.

A text marks each setting with backticks, as in "`prefix` is too short". Python shows the name
alone, and a command shows its flag instead. The readers of files, which only commands use, mark
a flag: "`--layout`".
"""

import contextlib
import re
from collections.abc import Iterator, Mapping, Sequence

_MARKED = re.compile(r"`(?P<shown>(?:--)?(?P<name>[\w.]+))`")


class Message(str):
    """A text without its marks, which remembers them.

    Attributes:
        marked: The text as it was given.
        subjects: The settings that it is about, whether it names them or not.
    """

    marked: str
    subjects: tuple[str, ...]

    def __new__(cls, marked: str, about: Sequence[str] = ()) -> "Message":
        message = super().__new__(cls, _MARKED.sub(r"\g<shown>", marked))
        message.marked = marked
        message.subjects = tuple(about or _names_in(marked)[:1])
        return message

    def spelled(self, spellings: Mapping[str, str]) -> str:
        """Return the text with other spellings of its settings, led by any that it leaves out."""
        text = _MARKED.sub(lambda mark: spellings.get(mark["name"], mark["shown"]), self.marked)
        named = _names_in(self.marked)
        missing = [
            spellings[name] for name in self.subjects if name in spellings and name not in named
        ]
        return f"{', '.join(missing)}: {text}" if missing else text


class _AboutSettings(Exception):
    def __init__(self, text: str, about: Sequence[str] = ()) -> None:
        super().__init__(text if isinstance(text, Message) else Message(text, about))

    @property
    def setting(self) -> str | None:
        """The name of the setting that is wrong; of several, the first."""
        return next(iter(self.args[0].subjects), None)


class SettingError(_AboutSettings, ValueError):
    """A setting has a wrong value."""


class SettingTypeError(_AboutSettings, TypeError):
    """A setting has a wrong type."""


def message_of(problem: BaseException | str) -> Message:
    """Return the text of any error or warning, with the marks that it has."""
    text = problem.args[0] if isinstance(problem, BaseException) and problem.args else problem
    return text if isinstance(text, Message) else Message(str(problem))


@contextlib.contextmanager
def concerning(*settings: str) -> Iterator[None]:
    """Say which settings a ValueError or a TypeError within the block is about."""
    try:
        yield
    except (ValueError, TypeError) as error:
        kind = SettingError if isinstance(error, ValueError) else SettingTypeError
        raise kind(message_of(error).marked, settings) from None


def _names_in(text: str) -> list[str]:
    return [mark["name"] for mark in _MARKED.finditer(text)]
