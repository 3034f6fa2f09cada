"""What a command was asked for. It is never changed: what a run finds out is kept elsewhere."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from .names import LEARNED, Named


@dataclass(frozen=True)
class Options:
    """The value of each of a command's flags, by its name or as an attribute.

    Attributes:
        command: The command's name.
        values: Those that were given, and the defaults of the others.
        given: The names of the former.
        named: The designers that the flags name.
        varied: The values of each flag that makes a study. :meth:`at` gives one run's options.
    """

    command: str
    values: Mapping[str, Any]
    given: frozenset[str]
    named: Sequence[Named] = ()
    varied: Mapping[str, Sequence[float | str]] = field(default_factory=dict)

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("values", ()):
            raise AttributeError(f"the command has no flag {name}")
        return self.values[name]

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def get(self, name: str) -> Any:
        """Return a flag's value, or None if the command has no such flag."""
        return self.values.get(name)

    def with_defaults(self, **defaults: object) -> Self:
        """Return the options with the defaults that depend on other flags, or on a file."""
        return replace(self, values={**self.values, **defaults})

    def at(self, values: Mapping[str, float | str]) -> "Options":
        """Return the options of the run in which the varied flags have these values."""
        return _with_pulse_defaults(replace(self, values={**self.values, **values}, varied={}))


def uses(options: Options, *kinds: str, unset: bool = False) -> bool:
    """Tell whether a designer is of these kinds; with ``unset``, one without a number."""
    parts = (part for named in options.named for part in named.chain)
    return any(part.kind in kinds and not (unset and part.setting) for part in parts)


def takes_offsets(named: Named, options: Options) -> bool:
    """Tell whether a designer's perturbation is offsets, by its name or else by the flags."""
    if named.perturbation:
        return named.perturbation.kind == "offsets"
    return named.is_bounded and (options.max_offset is not None or bool(options.reserved))


def fills_reserved(named: Named, options: Options) -> bool:
    """Tell whether a designer may put its own values on reserved subcarriers."""
    return takes_offsets(named, options) or named.chain[-1].kind == "tr"


def is_limited(options: Options) -> bool:
    """Tell whether limits on the ACLR and the EVM apply."""
    given = options.get("aclr_db") is not None or options.get("evm") is not None
    return given or options.command == "power"


def method_of(options: Options) -> str:
    """Return the designer of ``design``, which its other flags choose if it is not named."""
    learned = options.checkpoint or options.model or is_limited(options)
    return options.method or ("predictor" if learned else "solver")


def is_tuned(named: Named, options: Options) -> bool:
    """Tell whether those limits choose a designer's problem, in place of the flags."""
    tunable = options.command == "design" or named.chain[0].kind in ("solver", *LEARNED)
    return tunable and is_limited(options)


def designed_occupancy(options: Options) -> float | None:
    """Return the occupancy that a design and its limits are for; None has the pulses touch.

    Without a pulse, ``design`` keeps the gap between the channels for its stream's edges.
    """
    is_for_stream = options.command == "design" and not options.roll_off
    given = "occupancy" in options.given and not is_for_stream
    return options.occupancy if given else None


def _with_pulse_defaults(options: Options) -> Options:
    """Return the options with the defaults that a pulse brings."""
    if not options.get("roll_off"):
        return options
    defaults: dict[str, float] = {"oversampling": 4}
    if options.command == "design":
        defaults["occupancy"] = 1 / (1 + abs(options.roll_off))
    return options.with_defaults(**{k: v for k, v in defaults.items() if k not in options.given})
