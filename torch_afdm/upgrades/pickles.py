"""Modules that earlier releases pickled."""

from typing import cast

import torch_afdm


def upgraded_state(module: object, state: dict[str, object]) -> dict[str, object]:
    """Return a module's pickled state without what is gone, and with defaults for what is new."""
    defaults: dict[str, object] = {}
    gone: tuple[str, ...] = ()
    if _is_a(module, "Problem"):
        defaults = {"dopplers": None, "leakage_weight": 0.0, "extra_terms": ()}
        gone = "_kernels", "_bounds32", "_term_names"
    elif _is_a(module, "Link"):
        defaults = {"receiver": None, "frame": None, "estimator": None}
    elif _is_a(module, "MMSEReceiver"):
        defaults = {"equalizer": torch_afdm.mmse_equalize, "demapper": None}
    children = cast(dict[str, object], state["_modules"])
    added = {name: value for name, value in defaults.items() if name not in children}
    return added | {name: value for name, value in state.items() if name not in gone}


def _is_a(part: object, name: str) -> bool:
    """Tell whether a part is an instance of this library's class of that name."""
    ours = (kind for kind in type(part).__mro__ if kind.__module__.startswith("torch_afdm."))
    return any(kind.__name__ == name for kind in ours)


class Plan:
    """Stands in for the kernels' tables, which release 0.1 pickled with a model."""

    def __new__(cls, *fields: object) -> "Plan":
        return super().__new__(cls)
