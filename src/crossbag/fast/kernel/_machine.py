"""Machine instructions that Numba has no name for.

Indexing an array costs a test for a negative index, and passing one costs a reference count, so
the inner loops work on addresses. Under ``NUMBA_BOUNDSCHECK=1`` they get the arrays instead, and
every access is checked.
"""

from typing import Any

import numba.extending
from llvmlite import ir
from numba import types
from numba.core import cgutils

from crossbag.fast.kernel._layout import FEW_ROWS, WIDTH

# Numba's annotations leave out these options, and count an intrinsic's context as an argument.
_numba: Any = numba
intrinsic = _numba.extending.intrinsic
_INTERNAL = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
compiled = _numba.njit(**_INTERNAL)
inlined = _numba.njit(forceinline=True, **_INTERNAL)
#: For a long function with one caller, which would otherwise be compiled again at each level.
spliced = _numba.njit(inline="always", **_INTERNAL)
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


def vector(builder: Any, items: list[Any]) -> Any:
    lanes = ir.VectorType(items[0].type, len(items))(None)
    for lane, item in enumerate(items):
        lanes = builder.insert_element(lanes, item, ir.IntType(32)(lane))
    return lanes


@intrinsic
def deal_eight(_: Any, source: Any, rows: Any, column: Any, threshold: Any, ends: Any) -> Any:
    """Copy eight items to both ``ends``, led by those with ``column[rows[i]] <= threshold``.

    Returns how many those are.
    """

    def one_by_one(source: Any, rows: Any, column: Any, threshold: float, ends: Any) -> int:
        place = n_left = 0
        for side in (True, False):
            n_left = place
            for i in range(8):
                if (column[rows[i]] <= threshold) == side:
                    ends[0][place] = ends[1][place] = source[i]
                    place += 1
        return n_left

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if CHECKED:
            return context.compile_internal(builder, one_by_one, signature, args)
        source, rows, column, threshold, ends = args
        word, byte, eight = ir.IntType(64), ir.IntType(8), range(8)

        def at(address: Any, index: Any) -> Any:
            return builder.load(builder.gep(address, [builder.zext(index, word)]))

        x = vector(builder, [at(column, at(rows, word(i))) for i in eight])
        limit = vector(builder, [threshold] * 8)
        flags = builder.bitcast(
            builder.fcmp_ordered("<=", builder.fpext(x, limit.type), limit), byte
        )
        orders = [sorted(eight, key=lambda i: not each >> i & 1) for each in range(256)]
        table = ir.Constant.literal_array(list(map(ir.VectorType(byte, 8), orders)))
        table = cgutils.global_constant(builder, "orders", table)
        kind = ir.VectorType(ir.IntType(32), 8)
        order = builder.zext(at(builder.gep(table, [word(0), word(0)]), flags), kind)
        items = builder.load(builder.bitcast(source, kind.as_pointer()), align=4)
        places = (builder.extract_element(order, word(i)) for i in eight)
        dealt = vector(builder, [builder.extract_element(items, place) for place in places])
        for end in cgutils.unpack_tuple(builder, ends):
            builder.store(dealt, builder.bitcast(end, kind.as_pointer()), align=4)
        return builder.ctpop(builder.zext(flags, word))

    return types.int64(source, rows, column, types.float64, ends), emit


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


def instruction(result: Any, arguments: tuple[Any, ...], build: Any) -> Any:
    """A function of one or two arguments, whose code is ``build(builder, *arguments)``."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return build(builder, *args)

    def unary(_: Any, a: Any) -> Any:
        return result(*arguments), emit

    def binary(_: Any, a: Any, b: Any) -> Any:
        return result(*arguments), emit

    return intrinsic(unary if len(arguments) == 1 else binary)


_INT, _FLOAT = types.int64, types.float64
count_bits = instruction(_INT, (_INT,), lambda b, word: b.ctpop(word))
lowest_bit = instruction(_INT, (_INT,), lambda b, word: b.cttz(word, ir.IntType(1)(0)))
highest_bit = instruction(
    _INT, (_INT,), lambda b, word: b.sub(word.type(63), b.ctlz(word, ir.IntType(1)(0)))
)
bits_of = instruction(_INT, (_FLOAT,), lambda b, value: b.bitcast(value, ir.IntType(64)))
from_bits = instruction(_FLOAT, (_INT,), lambda b, word: b.bitcast(word, ir.DoubleType()))
# Numba's own operators keep the sign when they shift, and assume that nothing overflows.
shift_down = instruction(_INT, (_INT, _INT), lambda b, word, places: b.lshr(word, places))
wrapping_add = instruction(_INT, (_INT, _INT), lambda b, x, y: b.add(x, y))
wrapping_multiply = instruction(_INT, (_INT, _INT), lambda b, x, y: b.mul(x, y))
drop_lowest_bit = instruction(_INT, (_INT,), lambda b, x: b.and_(x, b.sub(x, x.type(1))))
bits_below = instruction(_INT, (_INT,), lambda b, place: b.not_(b.shl(place.type(-1), place)))
