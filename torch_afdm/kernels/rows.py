"""Lanes in memory. Rows are bare pointers: ``rows[i]`` loads or stores, without any check."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from .lanes import (
    DOUBLE_ROWS,
    FLOATS,
    INTEGERS,
    REAL_ROWS,
    WIDTH,
    Vector,
    intrinsic,
    joined,
    widest,
)

ROW_BYTES = 4 * WIDTH


@intrinsic
def as_real(typing: Any, rows: Any) -> Any:
    """Return complex rows as twice as many real ones."""
    layout = REAL_ROWS.layout
    return REAL_ROWS(rows), lambda _, builder, __, values: builder.bitcast(values[0], layout)


def _row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], types.intp)])


@intrinsic
def after(typing: Any, rows: Any, count: Any) -> Any:
    """Return the rows that follow the first ``count``."""
    return rows(rows, count), _row


@type_callable(operator.getitem)
def _type_load(context: Any) -> Any:
    return lambda rows, i: rows.element if isinstance(rows, Vector) else None


@type_callable(operator.setitem)
def _type_store(context: Any) -> Any:
    return lambda rows, i, v: types.none if getattr(rows, "element", None) == v else None


@lower_builtin(operator.getitem, Vector, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_row(context, builder, signature, values))


@lower_builtin(operator.setitem, Vector, types.Integer, Vector)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _row(context, builder, signature, values))
    return context.get_dummy_value()


@intrinsic
def floats(typing: Any, rows: Any) -> Any:
    """Return the same memory as single numbers. A complex row has its real parts first."""
    pointer = types.CPointer(types.float64 if rows == DOUBLE_ROWS else types.float32)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(pointer))

    return pointer(rows), lower


@intrinsic
def read(typing: Any, table: Any, start: Any) -> Any:
    """Return WIDTH entries of a float32 or complex64 table as lanes."""
    count = table.dtype.bitwidth // 32

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cell = _row(context, builder, signature, values)
        run = ir.VectorType(ir.FloatType(), count * WIDTH)
        loaded = builder.load(builder.bitcast(cell, run.as_pointer()), align=4)
        picks = (INTEGERS(list(range(part, count * WIDTH, count))) for part in range(count))
        return joined(builder, [builder.shuffle_vector(loaded, loaded, pick) for pick in picks])

    return widest(table.dtype)(table, start), lower


@intrinsic
def transpose(typing: Any, source: Any, source_step: Any, target: Any, target_step: Any) -> Any:
    """Transpose 16 by 16 floats from one address to another. Rows lie some bytes apart.

    The loads put each run of four in its place, since only shuffles within such runs are fast.
    """
    run = ir.VectorType(ir.FloatType(), 4)
    picks = [(lane & -4) + lane // 2 % 2 + WIDTH * (lane % 2) for lane in range(WIDTH)]
    halves = [INTEGERS([start + pick for pick in picks]) for start in (0, 2)]

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def cell(start: Any, step: Any, row: int, column: int, kind: Any) -> Any:
            address = builder.add(start, builder.mul(step, step.type(row)))
            return builder.inttoptr(builder.add(address, step.type(4 * column)), kind.as_pointer())

        def gathered(rows: range, column: int) -> Any:
            if len(rows) == 1:
                return builder.load(cell(values[0], values[1], rows[0], column, run), align=4)
            half, lanes = len(rows) // 2, list(range(4 * len(rows)))
            parts = gathered(rows[:half], column), gathered(rows[half:], column)
            return builder.shuffle_vector(*parts, ir.VectorType(ir.IntType(32), len(lanes))(lanes))

        for column in range(0, WIDTH, 4):
            rows = [gathered(range(first, WIDTH, 4), column) for first in range(4)]
            for _ in range(2):  # Each perfect shuffle moves a bit of the row's index to the lane's.
                pairs = zip(rows[:2], rows[2:], strict=True)
                rows = [builder.shuffle_vector(a, b, half) for a, b in pairs for half in halves]
            for row, value in enumerate(rows, column):
                builder.store(value, cell(values[2], values[3], row, 0, FLOATS), align=4)
        return context.get_dummy_value()

    return types.none(*[types.int64] * 4), lower
