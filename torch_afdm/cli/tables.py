"""Tables for the terminal."""

from collections.abc import Sequence

from torch_afdm.evaluation.results import Point


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return aligned columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in (header, ["-" * width for width in widths], *rows)
    )


def rate(point: Point) -> str:
    """Return a rate, or its upper bound if there were no events."""
    return _number(point, point.rate) if point.events else f"< {_number(point, point.high)}"


def points_table(points: Sequence[Point]) -> str:
    """Return one line for each point."""
    header = ["designer", "SNR dB", "measure", "rate", "95% interval", "events", "trials"]
    per_bit = all(point.ebno_db is not None for point in points)
    header[1:1] = ["receiver"] * any(point.receiver for point in points) + ["Eb/N0 dB"] * per_bit
    rows = [
        [
            p.designer,
            *([p.receiver] if p.receiver else []),
            *([f"{p.ebno_db:g}"] if per_bit else []),
            "noise" if p.snr_db is None else f"{round(p.snr_db, 4):g}",
            p.measure,
            rate(p),
            f"{_number(p, p.low)} to {_number(p, p.high)}",
            str(p.events),
            str(p.trials),
        ]
        for p in points
    ]
    return table(header, rows)


def _number(point: Point, value: float) -> str:
    return f"{value:.4f}" if point.measure.startswith("pd") else f"{value:.2e}"
