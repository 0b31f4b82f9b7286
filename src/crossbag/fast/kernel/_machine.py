"""Machine instructions that Numba has no name for.

Indexing an array costs a test for a negative index, and passing one costs a reference count, so
the inner loops work on addresses. Under ``NUMBA_BOUNDSCHECK=1`` they get the arrays instead, and
every access is checked.
"""

from typing import Any

import numba.extending
from llvmlite import ir
from numba import types

from crossbag.fast.kernel._layout import FEW_ROWS, WIDTH

# Numba's annotations leave out these options, and count an intrinsic's context as an argument.
_numba: Any = numba
intrinsic = _numba.extending.intrinsic
_INTERNAL = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
compiled = _numba.njit(**_INTERNAL)
inlined = _numba.njit(forceinline=True, **_INTERNAL)
CHECKED = bool(_numba.config.BOUNDSCHECK)


@intrinsic
def addresses(_: Any, fields: Any) -> Any:
    """A named tuple with its arrays replaced by addresses. The caller must keep them alive."""
    swap = [isinstance(kind, types.Array) and not CHECKED for kind in fields]
    kinds = [types.CPointer(k.dtype) if s else k for k, s in zip(fields, swap, strict=True)]
    result = types.NamedTuple(kinds, fields.instance_class)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        items = []
        for index, kind in enumerate(fields):
            item = builder.extract_value(args[0], index)
            if swap[index]:
                item = context.make_array(kind)(context, builder, item).data
            context.nrt.incref(builder, kinds[index], item)
            items.append(item)
        return context.make_tuple(builder, result, items)

    return result(fields), emit


@intrinsic
def tail(_: Any, buffer: Any, start: Any) -> Any:
    """``buffer[start:]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if CHECKED:
            return context.compile_internal(builder, lambda a, i: a[i:], signature, args)
        return builder.gep(args[0], [args[1]])

    return buffer(buffer, types.int64), emit


@intrinsic
def add_row(_: Any, bins: Any, index: Any, rows: Any, row: Any) -> Any:
    """Add the four floats of a row to those of a bin."""

    def one_by_one(bins: Any, index: int, rows: Any, row: int) -> None:
        for lane in range(WIDTH):
            bins[WIDTH * index + lane] += rows[WIDTH * row + lane]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if CHECKED:
            return context.compile_internal(builder, one_by_one, signature, args)
        vectors = ir.VectorType(ir.DoubleType(), WIDTH).as_pointer()
        target = builder.gep(builder.bitcast(args[0], vectors), [args[1]])
        source = builder.gep(builder.bitcast(args[2], vectors), [args[3]])
        total = builder.fadd(builder.load(target, align=8), builder.load(source, align=8))
        builder.store(total, target, align=8)
        return context.get_dummy_value()

    return types.none(bins, types.int64, rows, types.int64), emit


@intrinsic
def flag_smaller(_: Any, keys: Any, key: Any) -> Any:
    """A bit for each of the first ``FEW_ROWS`` of ``keys``, set if it is smaller than ``key``."""

    def one_by_one(keys: Any, key: int) -> int:
        flags = 0
        for lane in range(FEW_ROWS):
            flags |= int(keys[lane] < key) << lane
        return flags

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if CHECKED:
            return context.compile_internal(builder, one_by_one, signature, args)
        vector = ir.VectorType(ir.IntType(32), FEW_ROWS)
        zeros = vector([0] * FEW_ROWS)
        first = builder.insert_element(zeros, args[1], ir.IntType(32)(0))
        lanes = builder.load(builder.bitcast(args[0], vector.as_pointer()), align=4)
        smaller = builder.icmp_signed("<", lanes, builder.shuffle_vector(first, first, zeros))
        return builder.zext(builder.bitcast(smaller, ir.IntType(FEW_ROWS)), ir.IntType(64))

    return types.int64(keys, types.uint32), emit


@intrinsic
def pick(_: Any, condition: Any, yes: Any, no: Any) -> Any:
    """``yes if condition else no``, without a branch for the processor to guess wrong."""
    kind = types.float64 if isinstance(yes, types.Float) else types.int64

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        # A choice between floats would be compiled to a branch regardless.
        choice = builder.select(args[0], *(builder.bitcast(a, ir.IntType(64)) for a in args[1:]))
        choice.set_metadata("unpredictable", builder.module.add_metadata([]))
        return builder.bitcast(choice, args[1].type)

    return kind(types.boolean, kind, kind), emit


def _instruction(result: Any, arguments: tuple[Any, ...], build: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return build(builder, *args)

    def unary(_: Any, a: Any) -> Any:
        return result(*arguments), emit

    def binary(_: Any, a: Any, b: Any) -> Any:
        return result(*arguments), emit

    return intrinsic(unary if len(arguments) == 1 else binary)


_INT, _FLOAT = types.int64, types.float64
count_bits = _instruction(_INT, (_INT,), lambda b, word: b.ctpop(word))
lowest_bit = _instruction(_INT, (_INT,), lambda b, word: b.cttz(word, ir.IntType(1)(0)))
highest_bit = _instruction(
    _INT, (_INT,), lambda b, word: b.sub(word.type(63), b.ctlz(word, ir.IntType(1)(0)))
)
bits_of = _instruction(_INT, (_FLOAT,), lambda b, value: b.bitcast(value, ir.IntType(64)))
from_bits = _instruction(_FLOAT, (_INT,), lambda b, word: b.bitcast(word, ir.DoubleType()))
# Numba's own operators keep the sign when they shift, and assume that nothing overflows.
shift_down = _instruction(_INT, (_INT, _INT), lambda b, word, places: b.lshr(word, places))
wrapping_add = _instruction(_INT, (_INT, _INT), lambda b, x, y: b.add(x, y))
wrapping_multiply = _instruction(_INT, (_INT, _INT), lambda b, x, y: b.mul(x, y))
drop_lowest_bit = _instruction(_INT, (_INT,), lambda b, x: b.and_(x, b.sub(x, x.type(1))))
bits_below = _instruction(_INT, (_INT,), lambda b, place: b.not_(b.shl(place.type(-1), place)))
