"""Errors and warnings that name a command's flags, in place of the library's settings."""

import contextlib
import functools
import warnings
from argparse import Action, ArgumentError
from collections.abc import Callable, Iterator, Mapping

from jsonargparse import ArgumentParser

from torch_afdm.arguments.errors import SettingError, SettingTypeError, message_of

_NUMBERS: dict[object, str] = {
    int: "an integer",
    int | None: "an integer",
    int | str | None: "an integer",
    float: "a number",
    float | None: "a number",
    float | str | None: "a number",
}


@contextlib.contextmanager
def naming_flags(flags: Mapping[str, str]) -> Iterator[None]:
    """Show the settings that a block's messages mark by their flags."""
    show = warnings.showwarning

    def show_with_flags(warning: Warning | str, *rest: object) -> None:
        show(message_of(warning).spelled(flags), *rest)  # type: ignore[arg-type]

    warnings.showwarning = show_with_flags  # type: ignore[assignment]
    try:
        yield
    except (SettingError, SettingTypeError, ArgumentError) as error:
        raise ValueError(message_of(error).spelled(flags)) from None
    finally:
        warnings.showwarning = show


def name_flags_of_wrong_types(parser: ArgumentParser) -> None:
    """Have a value of the wrong type refused in the name of its flag.

    The parser's own error carries no name, and it offers no hook. So each flag's check is wrapped.
    """
    for action in parser._actions:
        if (
            action.option_strings
            and hasattr(action, "_typehint")
            and hasattr(action, "_check_type")
        ):
            vars(action)["_check_type"] = _naming(action, action._typehint, action._check_type)


def _naming(
    action: Action, hint: object, check_type: Callable[..., object]
) -> Callable[..., object]:
    """Return a check of the action's type whose errors name its flag."""
    flag = next(word for word in action.option_strings if word.startswith("--"))
    wanted = None if action.nargs else _NUMBERS.get(hint)

    @functools.wraps(check_type)
    def checked(value: object, *others: object, **named: object) -> object:
        try:
            return check_type(value, *others, **named)
        except TypeError as error:
            if wanted:
                raise TypeError(f"{flag} must be {wanted}, but is {str(value)!r}") from None
            raise TypeError(f"{flag}: {error.__cause__ or error}") from None

    return checked
