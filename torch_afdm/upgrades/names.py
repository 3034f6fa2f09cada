"""The names by which programs of earlier releases use a sender and a problem's engine."""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import TypeVar

Class = TypeVar("Class", bound=type)


def with_old_sender_names(sender: Class) -> Class:
    """Give ``Sender`` the attributes, the methods and the argument of releases 0.2 and 0.3."""
    initialise = vars(sender)["__init__"]

    @functools.wraps(initialise)
    def accept_told(self: object, *values: object, **named: object) -> None:
        if "told" in named:
            named["side_information"] = named.pop("told")
        initialise(self, *values, **named)

    def sent_as(stage: str) -> Callable:
        """Return a method that gives the blocks at one stage, and their unknown rotations."""

        def method(self, x):  # type: ignore[no-untyped-def]
            sent = self.send(x)
            return vars(sent)[stage], self.unknown_rotations(sent)

        return method

    members = {
        "__init__": accept_told,
        "told": property(operator.attrgetter("side_information")),
        "habits": property(operator.attrgetter("statistics")),
        "shape": sent_as("clean"),
        "replay": sent_as("samples"),
        "amplified": lambda self, clean: self.chain.amplify(clean),
    }
    return _with(sender, members)


def with_old_transmission_names(transmission: Class) -> Class:
    """Let ``sender.transmission`` be read as the triple of symbols, theta and samples."""
    members = {
        "theta": property(operator.attrgetter("rotations")),
        "__iter__": lambda self: iter((self.symbols, self.rotations, self.samples)),
    }
    return _with(transmission, members)


def with_old_engine_names(engine: Class) -> Class:
    """Give ``problem.engine`` what its region holds now."""
    members = {
        "afdm": property(operator.attrgetter("modulator")),
        "bounds": property(operator.attrgetter("region.bounds")),
        "zeros": property(operator.attrgetter("region.zeros")),
        "offsets": property(lambda self: self.region.name == "offsets"),
    }
    return _with(engine, members)


def _with(kind: Class, members: Mapping[str, object]) -> Class:
    for name, member in members.items():
        setattr(kind, name, member)
    return kind
