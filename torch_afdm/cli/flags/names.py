"""The one parser of designers' names, for every command."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

DESIGNER_HELP = (
    "conventional, solver[:ITERATIONS], predictor[:STEPS], CHECKPOINT.safetensors[:STEPS], "
    "gps[:GROUPS], per-slot[:CANDIDATES], slm[:CANDIDATES], pts[:GROUPS], tr[:LEVEL_DB] with "
    "--reserved, or your own as module.Class, FILE.py:Class or FILE.yaml. "
    "A+B starts B from A, as in predictor+solver:5. A@offsets[:EVM] and A@rotations choose the "
    "perturbation for one designer, and A@train designs --train-blocks as one. Whole transmitters "
    "too: clip[:LEVEL_DB], ace[:LEVEL_DB], mu-law[:MU], ofdm, ocdm, single-carrier, "
    "otfs[:DOPPLER_BINS], or your own. The others take one of those modulators after @, as in "
    "predictor@single-carrier@offsets. LABEL=DESIGNER names its row."
)
LEARNED = ("predictor", "checkpoint")
BOUNDED = ("solver", *LEARNED, "own")
SELECTIONS = ("gps", "per-slot", "slm", "pts")
MODULATORS = ("ofdm", "ocdm", "single-carrier", "otfs")
_BUILT_IN = re.compile(
    r"(conventional|ofdm|ocdm|single-carrier)()"
    r"|(solver|predictor|gps|per-slot|slm|pts|otfs)(?::(\d*))?"
    r"|(clip|ace|tr|mu-law)(?::(\d*\.?\d*))?"
)
_SUFFIX = re.compile(
    r"(.+)@(?:(?P<modulator>ofdm|ocdm|single-carrier|otfs(?::\d+)?)|(?P<train>train)"
    r"|(?P<perturbation>rotations|offsets(?::\d*\.?\d+)?))"
)


class NamePart(NamedTuple):
    """One designer or transmitter in a name."""

    kind: str  # a built-in name, "checkpoint" or "own"
    setting: str = ""  # the number after its colon
    source: str = ""  # a checkpoint's path, or an own class or definition


class Named(NamedTuple):
    """A parsed name. Each part of its chain starts from the one before."""

    label: str  # of its row: the user's, or else its text
    text: str  # the designer as it was named, with checkpoints' paths shortened
    chain: tuple[NamePart, ...]
    modulator: NamePart | None
    # Rotations, or offsets with any bound; None follows the flags.
    perturbation: NamePart | None = None
    train: bool = False  # whether it designs a whole train as one

    @property
    def has_own_label(self) -> bool:
        """Whether the user chose its label."""
        return self.label != self.text

    @property
    def is_bounded(self) -> bool:
        """Whether it ends in a designer that keeps to a problem's bounds."""
        return self.chain[-1].kind in BOUNDED


def parse_names(words: Iterable[str]) -> list[Named]:
    """Return the designers in words that may hold several, with commas between them.

    A checkpoint is labelled by its file's name; if two are alike, by its folder's, or its path.
    """
    names = dict.fromkeys(_labelled(name) for word in words for name in _listed(word) if name)
    parsed = [_parse(name) for _, name in names]
    parts = [part for named in parsed for part in named.chain]
    paths = {part.source: Path(part.source) for part in parts if part.kind == "checkpoint"}
    labels = {source: path.stem for source, path in paths.items()}
    for longer in ({k: v.absolute().parent.name for k, v in paths.items()}, {k: k for k in paths}):
        used = [*labels.values(), *(part.kind for part in parts if part.kind != "checkpoint")]
        labels = {k: longer[k] if used.count(label) > 1 else label for k, label in labels.items()}
    pattern = "|".join(map(re.escape, sorted(labels, key=len, reverse=True))) or "(?!)"
    found: dict[str, Named] = {}
    for (label, _), named in zip(names, parsed, strict=True):
        text = re.sub(pattern, lambda path: labels[path[0]], named.text)
        if (row := label or text) in found:
            raise ValueError(
                f"two designers have the label {row!r}: give each its own, as A=solver"
            )
        found[row] = named._replace(label=row, text=text)
    return list(found.values())


def _listed(word: str) -> list[str]:
    """Split at commas, but for those in a file's name, and those before a space in a label."""
    endings = [word, *(word[sign.end() :] for sign in re.finditer("=", word))]
    return [word] if any(map(_is_file, endings)) else re.split(",(?! )", word)


def _labelled(word: str) -> tuple[str, str]:
    """Return any label, and the designer. Both may hold ``=``: the latter in a file's path."""
    starts = [0, *(sign.end() for sign in re.finditer("=", word))]
    start = next((k for k in starts[:-1] if _names_files(word[k:])), starts[-1])
    label = word[: max(start - 1, 0)].strip()
    if start and not (label and label.isprintable()):
        raise ValueError(f"the label in {word!r} must be one line of text, as in A=solver")
    return label, word[start:].strip() if start else word


def _names_files(name: str) -> bool:
    """Tell whether each ``=`` in a designer's name belongs to a file that exists."""
    try:
        sources = [part.source for part in _parse(name).chain if "=" in part.source]
    except ValueError:
        return False
    return all(_is_file(source) or _is_file(source.rpartition(":")[0]) for source in sources)


def _parse(name: str) -> Named:
    inner, endings = name, dict[str | None, str]()
    while found := _SUFFIX.fullmatch(inner):
        if found.lastgroup in endings:
            raise ValueError(f"the designer {name!r} has two endings of one kind after @")
        inner, endings[found.lastgroup] = found[1], inner.rpartition("@")[2]
    kind, _, bound = endings.get("perturbation", "").partition(":")
    named = Named(
        label=name,
        text=name,
        chain=tuple(map(_part, [inner] if _is_file(inner) else inner.split("+"))),
        modulator=_part(endings["modulator"]) if "modulator" in endings else None,
        perturbation=NamePart(kind, bound) if kind else None,
        train="train" in endings,
    )
    if (kind or named.train) and not named.is_bounded:
        raise ValueError(f"the designer {name!r} has no bounds, so it takes no @{kind or 'train'}")
    return named


def _part(word: str) -> NamePart:
    if built_in := _BUILT_IN.fullmatch(word):
        return NamePart(*filter(None, built_in.groups()))
    path, steps = _path_and_steps(word)
    suffix = Path(path).suffix.lower()
    if suffix == ".safetensors" or (_is_file(word) and suffix not in (".yaml", ".yml")):
        return NamePart("checkpoint", steps, path)
    if "." in word.partition(":")[0] or (word.rpartition(":")[2].isidentifier() and ":" in word):
        return NamePart("own", source=word)
    raise ValueError(f"the designer {word!r} is unknown: use {DESIGNER_HELP}")


def _is_file(word: str) -> bool:
    """Tell whether a word is a path with any steps. Its signs then separate nothing."""
    return os.path.isfile(_path_and_steps(word)[0])  # noqa: PTH113 (it takes any text)


def _path_and_steps(word: str) -> tuple[str, str]:
    path, _, steps = word.rpartition(":")
    return (path, steps) if path and steps.isdecimal() else (word, "")
