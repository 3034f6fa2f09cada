"""AFDM waveform design for integrated sensing and communication."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.5.0"

if TYPE_CHECKING:
    from torch_afdm.public import *  # noqa: F403


def __getattr__(name: str) -> Any:
    """Load the library on first use, so that a command can handle signals while torch loads."""
    if name == "__all__" or not name.startswith("_"):
        public = importlib.import_module("torch_afdm.public")
        globals().update({key: vars(public)[key] for key in ("__all__", *public.__all__)})
    if name not in globals():
        raise AttributeError(f"module 'torch_afdm' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__getattr__("__all__"), *globals()})
