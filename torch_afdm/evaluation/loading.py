"""Results back from their JSON files."""

import math
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_afdm.evaluation.power_results import PowerScores
from torch_afdm.evaluation.report import read_json, sibling
from torch_afdm.evaluation.results import Point, Score, Scores, Sweep

# Shares of blocks above each stored PAPR: even in the bulk, and ever finer in the tail.
_SHARES = np.r_[np.linspace(1, 0.1, 46)[:-1], np.geomspace(0.1, 1e-6, 51), 0]


def load_results(path: str | Path) -> Any:
    """Return what ``ber``, ``cfar``, ``power`` or ``compare`` wrote, as its function returns it.

    For ``reproduce``, it is the rows of numbers behind each figure.

    Args:
        path: The JSON file, or the common name of a result's files.
    """
    path = sibling(path, ".json")
    content = read_json(path, None)
    kind = content["format"].removeprefix("torch-afdm ")
    try:
        if kind == "compare":
            curves = content.get("curves", {})
            rows = content["designers"]
            return Scores({r["designer"]: _score(r, curves.get(r["designer"])) for r in rows})
        if kind == "power":
            return PowerScores.of(content)
        if kind == "reproduce":
            return {name: rows for name, rows in content.items() if isinstance(rows, list)}
        return sweep_of(content, path)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def sweep_of(content: dict[str, Any], path: Path) -> Sweep:
    """Return the sweep that a JSON document holds."""
    points = [Point(**point) for point in content["points"]]
    if content["format_version"] == 1:
        content = content | {"probes": {}, "unchecked_snr_db": list({p.snr_db: 0 for p in points})}
    return Sweep(
        content["format"].removeprefix("torch-afdm "),
        content["settings"],
        points,
        path,
        probes=content["probes"],
        unchecked_snr_db=content["unchecked_snr_db"],
    )


def curves_of(score: Score) -> dict[str, Any]:
    """Return a score's distributions as plain values, for :func:`load_results` to draw from."""
    return {
        "blocks": score.peaks_db.shape[1],
        "ccdf": _SHARES.tolist(),
        "papr_db": np.quantile(score.peaks_db.numpy(), 1 - _SHARES, axis=1).T.round(3).tolist(),
        "lobes": score.lobes.tolist(),
    }


def _score(row: dict[str, Any], curves: dict[str, Any] | None) -> Score:
    peaks = lobes = torch.empty(2, 0, dtype=torch.float64)
    if curves:
        even, below = np.linspace(0, 1, curves["blocks"]), 1 - np.array(curves["ccdf"])
        peaks = torch.from_numpy(np.stack([np.interp(even, below, p) for p in curves["papr_db"]]))
        lobes = torch.tensor(curves["lobes"], dtype=torch.float64)
    # JSON has no NaN, so null stands for it wherever a number is due.
    numbers = {
        field.name: math.nan if row[field.name] is None and field.type is float else row[field.name]
        for field in fields(Score)
        if field.name in row
    }
    return Score(**numbers, peaks_db=peaks, lobes=lobes)  # type: ignore[arg-type]
