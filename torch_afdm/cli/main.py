"""The entry point: it picks the command, and turns a mistake or a signal into one line.

A mistake in a user's own code also shows its traceback.
"""

import argparse
import contextlib
import gc
import importlib
import io
import logging
import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from types import ModuleType

from torch_afdm import __version__
from torch_afdm.arguments.tracebacks import user_traceback
from torch_afdm.storage.signals import STOPS, clean_up, handled

COMMANDS = {
    "design": "design the blocks in a file of symbols",
    "compare": "compare designers on fresh blocks: objective, PAPR, sidelobes and time",
    "train": "train a predictor",
    "ber": "measure bit error rates through amplifier, channel and equalizer",
    "cfar": "measure detection and false-alarm rates",
    "power": "measure the power that an amplifier gives within limits, beside rival waveforms",
    "show": "print a saved result, or write its panels for a paper or its table as LaTeX",
    "reproduce": "draw the paper's five figures",
    "export": "write a predictor as ONNX",
}
_RESUMABLE = ("train", "ber", "cfar")
_MISTAKES = argparse.ArgumentError, ValueError, TypeError, OSError, ImportError, MemoryError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    words = sys.argv[1:] if arguments is None else list(arguments)

    def end(stop: int, _: object) -> None:
        # An exception would not do: imports, Numba's compiler and Lightning each swallow some.
        with handled(lambda *_: None):
            clean_up()
            if os.environ.get("LOCAL_RANK", "0") == "0":
                clear_line = "\r\033[K" if os.isatty(2) else ""
                os.write(2, (clear_line + _farewell(stop, words)).encode())
            os._exit(128 + stop)

    try:
        # A program that calls this function outlives Ctrl-C.
        stops = STOPS if arguments is None else (signal.SIGTERM,)
        with handled(end, stops), _messages(), _any_text():
            _run(_command(words), words[1:], is_program=arguments is None)
    except (*_MISTAKES, Warning) as error:
        print(f"{user_traceback(error)}torch-afdm: error: {_one_line(error)}", file=sys.stderr)
        return 2
    except RuntimeError as error:  # Torch has no MemoryError.
        if not re.search("can't allocate memory|not enough memory|out of memory", str(error)):
            raise
        cause = "the run is too large for the memory"
        print(f"{user_traceback(error)}torch-afdm: error: {cause}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        sys.stderr.write(_farewell(signal.SIGINT, words))
        return 128 + signal.SIGINT
    return 0


def _run(command: str, arguments: list[str], is_program: bool) -> None:
    """Read the flags, and only then load torch, which takes seconds."""
    module = f"torch_afdm.cli.commands.{command}"
    load = _import_for_good if is_program else importlib.import_module
    if command == "train":  # Lightning reads its flags.
        load(module).run(arguments)
        return
    parser = importlib.import_module("torch_afdm.cli.flags.parsers").PARSERS[command]()
    with parser.read(arguments) as options:
        load(module).run(options)


def _import_for_good(name: str) -> ModuleType:
    """Import a module, and keep the garbage collector from ever visiting all that this makes."""
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _farewell(stop: int, words: list[str]) -> str:
    how = "no output is half written, so run the same command again to start over"
    how += ", or to resume a study" * (words[:1] in (["compare"], ["power"]))
    if words[:1] and words[0] in _RESUMABLE:
        how = "run the same command again to resume"
        if any(word.startswith("--overwrite") for word in words):
            how = "run the same command again, without --overwrite, to resume"
    return f"torch-afdm: interrupted by {signal.Signals(stop).name}; {how}\n"


def _command(words: list[str]) -> str:
    usage = "torch-afdm [--version] COMMAND [--help | FLAGS]"
    about = "AFDM waveform design for integrated sensing and communication."
    commands = "\n".join(f"  {name:11}{purpose}" for name, purpose in COMMANDS.items())
    parser = argparse.ArgumentParser("torch-afdm", usage, about, commands, exit_on_error=False)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("--version", action="version", version=f"torch-afdm {__version__}")
    parser.add_argument("command", choices=list(COMMANDS), metavar="COMMAND", help="one of these:")
    return parser.parse_args(words[:1] or ["--help"]).command


@contextlib.contextmanager
def _messages() -> Iterator[None]:
    """Show the library's notices, and each of its warnings once, a line each."""
    log = logging.getLogger("torch_afdm")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("torch-afdm: %(message)s"))
    level, log.propagate, shown = log.level, False, set()
    log.addHandler(handler)
    log.setLevel(logging.INFO)

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if (line := _one_line(message)) not in shown:
            shown.add(line)
            log.warning("warning: %s", line)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            if not sys.warnoptions:  # They are part of the output, whatever a caller has set.
                warnings.simplefilter("always", UserWarning)
                # Pyparsing's notices to an older Matplotlib count as such too.
                warnings.filterwarnings("ignore", "", DeprecationWarning, "matplotlib|pyparsing")
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = True


@contextlib.contextmanager
def _any_text() -> Iterator[None]:
    """Have standard output escape what its encoding lacks, as standard error does."""
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper):
        yield
        return
    errors = stream.errors
    stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        stream.reconfigure(errors=errors)


def _one_line(message: object) -> str:
    return " ".join(str(message).split()) or type(message).__name__
