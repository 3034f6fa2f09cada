"""The flags of a run's input, device and output, and how that result is shown."""

from jsonargparse import Namespace

from torch_afdm.evaluation.results.base import Result
from torch_afdm.evaluation.results.files import result_files, to_json
from torch_afdm.io.symbols import SymbolFile, open_framed
from torch_afdm.waveform.afdm import AFDM
from torch_afdm.waveform.frame import check_frame
from .link import build_frame
from .parser import Parser

_OUTPUT = "Common name of the .json, .csv and .png files; end it in .pdf or .svg for such a figure."


def add_device(parser: Parser) -> None:
    parser.topic("Run")
    parser.flag("device", "cpu", "Where to compute, such as cuda. It changes no random draw.")


def add_run(parser: Parser, output: str, help: str = _OUTPUT) -> None:
    parser.topic("Output")
    parser.flag("output", output, help + " {id} is a digest." * ("{id}" in output), "-o")
    parser.flag("json", False, "Print JSON in place of the table.")
    add_device(parser)
    parser.flag("seed", 0, "Of all that is random.")


def add_reading(parser: Parser) -> None:
    parser.flag("variable", str, "What to read: a name such as tx.symbols, or two as I,Q.")
    parser.flag("layout", str, "Blocks as rows, columns or one stream; by the shape if unset.")
    parser.flag("iq", str, "Where a real array has I and Q: pairs, planes, interleaved or none.")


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
