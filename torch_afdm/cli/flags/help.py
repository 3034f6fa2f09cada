"""The form of every command's ``--help``."""

import copy
from argparse import SUPPRESS, Action
from collections.abc import Sequence

from jsonargparse import DefaultHelpFormatter


class PlainFormatter(DefaultHelpFormatter):
    """Shows one spelling of each flag, its default as one would type it, and no Python types."""

    def _format_action_invocation(self, action: Action) -> str:
        shown, spellings = copy.copy(action), action.option_strings
        twins = (word for word in spellings if "_" in word and word.replace("_", "-") in spellings)
        hidden = {*twins, *(word for word in spellings if word.endswith("+"))}
        shown.option_strings = [word for word in spellings if word not in hidden]
        return super()._format_action_invocation(shown)

    def _expand_help(self, action: Action) -> str:
        default = action.default
        if default is None or default is False or default in (SUPPRESS, ()):
            return str(action.help)
        many = isinstance(default, list | tuple)
        words = [str(value).removesuffix(".0") for value in (default if many else [default])]
        typed = f"[{','.join(words)}]" if many and action.nargs != "+" else " ".join(words)
        return f"{action.help} (default: {typed})"


def with_examples(command: str, examples: Sequence[str], text: str) -> str:
    """Return a command's help below some examples of its arguments."""
    return "\n".join(["Examples:", *(f"  torch-afdm {command} {e}" for e in examples), "", text])
