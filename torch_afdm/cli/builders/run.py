"""A run's input file, and how its result is shown."""

from jsonargparse import Namespace

from torch_afdm.evaluation.results.base import Result
from torch_afdm.evaluation.results.files import result_files, to_json
from torch_afdm.io.symbols import SymbolFile, open_framed
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.frame import check_frame
from .link import build_frame


def open_symbols(path: str, args: Namespace) -> SymbolFile:
    frame = check_frame(build_frame(args), AFDM(args.n).n)
    return open_framed(path, frame, args.layout, args.variable, args.iq)


def show(result: Result, args: Namespace) -> None:
    """Print a result as the flags ask, and say where it was saved."""
    if args.json:
        print(to_json(result.as_dict()))
    else:
        ending = result_files(args.output)[2].suffix
        print(f"{result}\n\nWrote {result.path}, and its .csv and {ending}")


def recorded(args: Namespace) -> dict[str, object]:
    """Return the flags as plain values, for a result to carry."""
    hidden = ("config", "json", "output", "given", "named", "command")
    return {name: value for name, value in args.items() if name not in hidden}
