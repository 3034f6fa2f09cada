"""Receivers by the names that the command line and recipes use."""

import inspect

from torch_afdm.arguments.errors import SettingError
from torch_afdm.arguments.importing import import_named, is_import_name
from ..roles import Receiver
from .ep import EPReceiver
from .informed import InformedReceiver
from .learned import load_receiver
from .mmse import MMSEReceiver
from .replay import ReplayReceiver

_BUILT_IN = {
    "informed": InformedReceiver,
    "mmse": MMSEReceiver,
    "ep": EPReceiver,
    "replay": ReplayReceiver,
}


def named_receiver(name: str) -> Receiver:
    """Return a built-in receiver, a trained one, or a user's own class or function."""
    if name.endswith(".safetensors"):
        return load_receiver(name)
    if name not in _BUILT_IN and not is_import_name(name):
        raise SettingError(
            f"the receiver {name!r} is unknown: use {', '.join(_BUILT_IN)}, a trained "
            "FILE.safetensors, or your own as module.Name or FILE.py:Name",
            about=["receiver", "receivers"],
        )
    found = _BUILT_IN.get(name) or import_named(name)
    return found() if inspect.isclass(found) else found  # type: ignore[return-value]
