"""A run's input file, and the record of its flags."""

from torch_afdm.io.symbols import SymbolFile, open_framed
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.frame import check_frame
from ..flags.options import Options
from .link import build_frame
from .problem import theta_safe_of


def open_symbols(path: str, options: Options) -> SymbolFile:
    frame = check_frame(build_frame(options), AFDM(options.n).n)
    return open_framed(path, frame, options.layout, options.variable, options.iq)


def recorded(options: Options, source: SymbolFile | None) -> dict[str, object]:
    """Return the flags as plain values, for a result to carry."""
    flags = {
        name: value
        for name, value in options.values.items()
        if name not in ("config", "json", "output")
    }
    c1 = AFDM(options.n, options.c1).c1
    return flags | {"c1": c1, "theta_safe": theta_safe_of(options, source)}
