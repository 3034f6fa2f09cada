"""Where in a user's own code an error arose."""

import site
import sysconfig
import traceback
from pathlib import Path
from types import FrameType

from .importing import NAMED_PACKAGES

_HEADING = "Traceback (most recent call last):\n"
_PLACES = sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()
_LIBRARIES = [Path(place).resolve() for place in _PLACES]


def user_traceback(error: BaseException | None) -> str:
    """Return the traceback from the user's first line on; none if no code of theirs took part.

    An error that was reworded on its way has the first one as its context.
    """
    while error is not None:
        steps = list(traceback.walk_tb(error.__traceback__))
        own = [place for place, (frame, _) in enumerate(steps) if _is_users(frame)]
        if own:
            lines = traceback.StackSummary.extract(iter(steps[own[0] :])).format()
            return "".join([_HEADING, *lines, *traceback.format_exception_only(error)])
        for note in vars(error).get("__notes__", ()):
            if note.startswith(_HEADING):
                return note
        error = error.__cause__ or error.__context__
    return ""


def note_origin(error: Exception) -> Exception:
    """Return an error with that traceback as a note, which can travel to another process."""
    if text := user_traceback(error):
        error.add_note(text)
    return error


def _is_users(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    file = Path(frame.f_code.co_filename).resolve()
    if package in ("torch_afdm", "torch") or not file.is_file():
        return False
    return package in NAMED_PACKAGES or not any(map(file.is_relative_to, _LIBRARIES))
