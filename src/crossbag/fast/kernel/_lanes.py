"""Four numbers side by side, which the processor works on at once.

Lanes hold floats, and take + - * and / lane by lane. The functions that end in ``words`` read the
same bits as integers.
"""

import operator
from typing import Any

import numba.extending
from llvmlite import ir
from numba import types
from numba.core import cgutils

from crossbag.fast.kernel._layout import COUNT, TOTAL, WEIGHT, WIDTH
from crossbag.fast.kernel._machine import CHECKED, instruction, intrinsic, vector

Lanes = Any


class _LanesType(types.Type):
    pass


_LANES, _INT = _LanesType("Lanes"), types.int64
_FLOATS, _WORDS = (ir.VectorType(kind, WIDTH) for kind in (ir.DoubleType(), ir.IntType(64)))
_extending: Any = numba.extending
_extending.register_model(_LanesType)(
    lambda manager, kind: _extending.models.PrimitiveModel(manager, kind, _FLOATS)
)


def _arithmetic(name: str, *operators: Any) -> None:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return getattr(builder, name)(*args)

    for each in operators:
        _extending.type_callable(each)(lambda _: lambda x, y: _LANES if x == y == _LANES else None)
        _extending.lower_builtin(each, _LanesType, _LanesType)(emit)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub)
_arithmetic("fmul", operator.mul)
_arithmetic("fdiv", operator.truediv)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    buffer, index = args[:2]
    if CHECKED:
        kind = signature.args[0]
        last = kind.dtype(kind, _INT)
        context.compile_internal(builder, lambda a, i: a[WIDTH * i + WIDTH - 1], last, args[:2])
        buffer = context.make_array(kind)(context, builder, buffer).data
    return builder.gep(builder.bitcast(buffer, _FLOATS.as_pointer()), [index])


@intrinsic
def lanes_at(_: Any, buffer: Any, index: Any) -> Any:
    """Row ``index`` of a buffer that is four floats wide."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _LANES(buffer, _INT), emit


@intrinsic
def set_lanes(_: Any, buffer: Any, index: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.none(buffer, _INT, _LANES), emit


def _shuffle(builder: Any, first: Any, second: Any, *places: int) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), WIDTH)(places))


def _columns(builder: Any, rows: Any) -> Any:
    a, b, c, d = cgutils.unpack_tuple(builder, rows)
    columns = []
    for lane in (COUNT, WEIGHT, TOTAL):
        odd, half = lane % 2, lane - lane % 2
        pairs = (
            _shuffle(builder, *two, odd, odd + 4, odd + 2, odd + 6) for two in ((a, b), (c, d))
        )
        columns.append(_shuffle(builder, *pairs, half, half + 1, half + 4, half + 5))
    return cgutils.pack_array(builder, columns)


def _steps(builder: Any, rank: Any) -> Any:
    rows = [_FLOATS([float(row <= lane) for lane in range(WIDTH)]) for row in range(WIDTH + 1)]
    table = cgutils.global_constant(builder, "steps", ir.Constant.literal_array(rows))
    return builder.load(builder.gep(table, [rank.type(0), rank]))


def _on_words(build: Any) -> Any:
    def on_lanes(builder: Any, *lanes: Any) -> Any:
        words = (builder.bitcast(each, _WORDS) for each in lanes)
        return builder.bitcast(build(builder, *words), _FLOATS)

    return instruction(_LANES, (_LANES, _LANES), on_lanes)


def _larger(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.icmp_signed(">", x, y), x, y)


def _largest(builder: Any, lanes: Any) -> Any:
    words = builder.bitcast(lanes, _WORDS)
    for places in ((2, 3, 0, 1), (1, 0, 3, 2)):
        words = _larger(builder, words, _shuffle(builder, words, words, *places))
    return builder.extract_element(words, ir.IntType(32)(0))


spread = instruction(_LANES, (types.float64,), lambda b, value: vector(b, [value] * WIDTH))
#: For a rank from 0 to 4: 1 in the lane of that number and in those above it, and 0 below.
steps = instruction(_LANES, (_INT,), _steps)
#: The counts, the weights and the totals of four rows.
columns = instruction(types.UniTuple(_LANES, 3), (types.UniTuple(_LANES, WIDTH),), _columns)
smaller = instruction(
    _LANES, (_LANES, _LANES), lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y)
)
#: The word -1 where the first is below the second, and 0 elsewhere.
is_below = instruction(
    _LANES,
    (_LANES, _LANES),
    lambda b, x, y: b.bitcast(b.sext(b.fcmp_unordered("<", x, y), _WORDS), _FLOATS),
)
of_words = instruction(
    _LANES,
    (types.UniTuple(_INT, WIDTH),),
    lambda b, words: b.bitcast(vector(b, cgutils.unpack_tuple(b, words)), _FLOATS),
)
spread_words = instruction(
    _LANES, (_INT,), lambda b, word: b.bitcast(vector(b, [word] * WIDTH), _FLOATS)
)
add_words = _on_words(lambda b, x, y: b.add(x, y))
subtract_words = _on_words(lambda b, x, y: b.sub(x, y))
or_words = _on_words(lambda b, x, y: b.or_(x, y))
and_words = _on_words(lambda b, x, y: b.and_(x, y))
larger_words = _on_words(_larger)
largest_of_words = instruction(_INT, (_LANES,), _largest)
