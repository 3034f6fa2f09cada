"""The modules of earlier releases, by which pickles and programs still find what has moved."""

import functools
import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each module that is gone, and those that hold its contents now.
_MOVED = {
    "angles": ["arguments.angles"],
    "atomic": ["storage.atomic"],
    "check": ["arguments.check"],
    "exact": ["parts.base"],
    "jackknife": ["numerics.jackknife"],
    "roles": ["parts.roles"],
    "seeds": ["numerics.seeds"],
    "shipped": ["storage.shipped"],
    "design.terms.distortion": ["design.terms.amplified"],
    "design.terms.leakage": ["design.terms.amplified"],
    "design.terms.zone": ["design.terms.sidelobes"],
    "evaluation.loading": ["evaluation.results"],
    "evaluation.power_results": ["evaluation.results"],
    "kernels.plan": ["upgrades.pickles"],
    "link.amplifier": ["amplifiers.rapp", "amplifiers.measures", "amplifiers.output"],
    "link.channel": ["channels.paths", "channels.jakes", "channels.propagation"],
    "link.limits": ["sending.limits", "amplifiers.backoff"],
    "link.memory_polynomial": ["amplifiers.memory_polynomial"],
}
_PACKAGE = "torch_afdm."


class _Importer:
    """Makes such a module when it is asked for. Python's own importers are asked first."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in _MOVED:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = functools.partial(_moved, module.__name__)


def _moved(old_module: str, name: str) -> object:
    if not name.startswith("__"):
        for new_module in _MOVED[old_module.removeprefix(_PACKAGE)]:
            contents = vars(importlib.import_module(_PACKAGE + new_module))
            if name in contents:
                return contents[name]
    raise AttributeError(f"module {old_module!r} has no attribute {name!r}")


def keep_old_modules() -> None:
    """Let the old modules be imported."""
    sys.meta_path.append(_Importer())
