"""What compiled functions can do with packs and quads, besides + - * /.

A *pack* is a vector register with one float in each of its `LANES` lanes, and a *quad* is four packs.

Each operation is a numba intrinsic. It is called without its first parameter, `typing`. Its body runs at
compile time on the types of the arguments, and returns a signature and a function that emits LLVM code.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types

from xdarn.core.simd.lanes import (
    FLOAT_ALIGNMENT,
    FUSE,
    INT,
    LANES,
    intrinsic,
    lanewise,
    llvm_type,
    pack_type,
    quad_type,
    shuffle,
    widest,
)

# What `less_mask` returns if its comparison holds in every lane.
EVERY_LANE = 2**LANES - 1


def _pack_of_quad(builder: Any, quad: Any, index: int) -> Any:
    """Emit one of the four packs of a quad."""
    return shuffle(builder, quad, quad, range(index * LANES, (index + 1) * LANES))


def _concatenate(builder: Any, vectors: Sequence[Any]) -> Any:
    """Emit vectors of one width, end to end. Their number is a power of two."""
    if len(vectors) == 1:
        return vectors[0]
    half = len(vectors) // 2
    low = _concatenate(builder, vectors[:half])
    high = _concatenate(builder, vectors[half:])
    return shuffle(builder, low, high, range(2 * low.type.count))


# Making packs and quads


@intrinsic
def pack(typing: Any, number: Any) -> Any:
    """Return the pack with `number` in every lane. It takes the precision of the packs that it meets."""
    return lanewise(widest(number), (number,), lambda builder, value: value)


@intrinsic
def quad(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return the quad of four packs or numbers."""
    result = quad_type(widest(a, b, c, d).dtype)
    return lanewise(result, (a, b, c, d), lambda builder, *parts: _concatenate(builder, parts))


@intrinsic
def zero_quad(typing: Any) -> Any:
    """Return the quad that is zero throughout."""
    result = quad_type(types.float64)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return ir.Constant(llvm_type(result), [0.0] * result.width)

    return result(), generate


@intrinsic
def in_double(typing: Any, a: Any) -> Any:
    """Return a pack in double precision, so that the doubles which it meets are not rounded."""
    result = pack_type(types.float64)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.cast(builder, values[0], a, result)

    return result(a), generate


@intrinsic
def quad_from(typing: Any, memory: Any, offset: Any) -> Any:
    """Return quad(memory[offset], ..., memory[offset + 3]), for a `flat` view of floats."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.gep(values[0], [values[1]])
        undefined = ir.Constant(ir.VectorType(context.get_value_type(memory.dtype), 1), None)
        parts = []
        for i in range(4):
            number = builder.load(builder.gep(start, [INT(i)]))
            single = builder.insert_element(undefined, number, INT(0))
            parts.append(shuffle(builder, single, single, [0] * LANES))
        return _concatenate(builder, parts)

    return quad_type(memory.dtype)(memory, types.intp), generate


# Reading and writing a different address in each lane


def _lane_addresses(builder: Any, memory: Any, index: Any, stride: Any, offset: Any) -> list[Any]:
    """Emit the address of memory[index[lane] * stride + offset] for each lane."""
    start = builder.gep(memory, [offset])
    addresses = []
    for lane in range(LANES):
        row = builder.load(builder.gep(index, [INT(lane)]))
        addresses.append(builder.gep(start, [builder.mul(row, stride)]))
    return addresses


@intrinsic
def gather(typing: Any, memory: Any, index: Any, stride: Any, offset: Any) -> Any:
    """Return the pack of memory[index[lane] * stride + offset]. `memory` and `index` are `flat` views."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        gathered = ir.Constant(llvm_type(signature.return_type), None)
        for lane, address in enumerate(_lane_addresses(builder, *values)):
            gathered = builder.insert_element(gathered, builder.load(address), INT(lane))
        return gathered

    return pack_type(memory.dtype)(memory, index, types.intp, types.intp), generate


@intrinsic
def gather_quad(typing: Any, memory: Any, index: Any, stride: Any, offset: Any) -> Any:
    """Return the quad of the packs that `gather` finds at `offset` and at the three offsets after it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        four_floats = ir.VectorType(context.get_value_type(memory.dtype), 4).as_pointer()
        rows = [
            builder.load(builder.bitcast(address, four_floats), align=FLOAT_ALIGNMENT)
            for address in _lane_addresses(builder, *values)
        ]
        return _transpose(builder, rows)

    return quad_type(memory.dtype)(memory, index, types.intp, types.intp), generate


def _transpose(builder: Any, rows: list[Any]) -> Any:
    """Emit the quad whose pack i holds element i of each of `LANES` rows of four floats.

    It takes two steps that every processor has instructions for: interleaving floats, and then pairs.
    """
    # Within each half of the rows, interleave the even rows with the odd ones.
    evens = []  # elements 0 and 2 of the rows, for each half
    odds = []  # elements 1 and 3
    picks = [i - i % 2 + i % 2 * LANES for i in range(LANES)]
    for half in rows[: LANES // 2], rows[LANES // 2 :]:
        even_rows = _concatenate(builder, half[::2])
        odd_rows = _concatenate(builder, half[1::2])
        evens.append(shuffle(builder, even_rows, odd_rows, picks))
        odds.append(shuffle(builder, even_rows, odd_rows, [pick + 1 for pick in picks]))

    # Of every four floats, the first pair holds element 0 or 1, and the second pair element 2 or 3.
    first_pairs = [i // 2 * 4 + i % 2 for i in range(LANES)]
    second_pairs = [pick + 2 for pick in first_pairs]
    elements = [
        shuffle(builder, evens[0], evens[1], first_pairs),
        shuffle(builder, odds[0], odds[1], first_pairs),
        shuffle(builder, evens[0], evens[1], second_pairs),
        shuffle(builder, odds[0], odds[1], second_pairs),
    ]
    return _concatenate(builder, elements)


@intrinsic
def scatter(typing: Any, memory: Any, index: Any, stride: Any, offset: Any, value: Any) -> Any:
    """Store each lane of the pack `value` at memory[index[lane] * stride + offset]."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        *location, given = values
        stored = context.cast(builder, given, value, pack_type(memory.dtype))
        for lane, address in enumerate(_lane_addresses(builder, *location)):
            builder.store(builder.extract_element(stored, INT(lane)), address)
        return context.get_dummy_value()

    return types.none(memory, index, types.intp, types.intp, value), generate


# Sums


def _add_halves(builder: Any, value: Any) -> Any:
    """Emit the sum of the two halves of a vector."""
    half = value.type.count // 2
    low = shuffle(builder, value, value, range(half))
    high = shuffle(builder, value, value, range(half, 2 * half))
    return builder.fadd(low, high, flags=FUSE)


@intrinsic
def add_products(typing: Any, total: Any, a: Any, b: Any) -> Any:
    """Return the pack total + a[0] b[0] + ... + a[3] b[3], where a[i] and b[i] are the packs of two quads."""

    dtype = widest(total, a, b).dtype

    def emit_in_double(builder: Any, total: Any, a: Any, b: Any) -> Any:
        total = _pack_of_quad(builder, total, 0)
        for i in range(4):
            product = builder.fmul(_pack_of_quad(builder, a, i), _pack_of_quad(builder, b, i), flags=FUSE)
            total = builder.fadd(total, product, flags=FUSE)
        return total

    def emit_in_single(builder: Any, total: Any, a: Any, b: Any) -> Any:
        # A register holds two packs, so multiplying whole quads takes half the instructions.
        products = builder.fmul(a, b, flags=FUSE)
        summed = _add_halves(builder, _add_halves(builder, products))
        return builder.fadd(_pack_of_quad(builder, total, 0), summed)

    emit = emit_in_single if dtype == types.float32 else emit_in_double
    return lanewise(pack_type(dtype), (total, a, b), emit)


@intrinsic
def lane_sum(typing: Any, a: Any) -> Any:
    """Return the sum of a pack's lanes, as a float."""

    def emit(builder: Any, value: Any) -> Any:
        while value.type.count > 1:
            value = _add_halves(builder, value)
        return builder.extract_element(value, INT(0))

    return lanewise(a.dtype, (a,), emit)


# Functions of each lane


def _llvm_function(name: str) -> Callable[..., Any]:
    """Return what emits a call to one of LLVM's own functions of a vector, such as `llvm.sqrt`."""

    def emit(builder: Any, value: Any) -> Any:
        full_name = f"llvm.{name}.v{value.type.count}{value.type.element.intrinsic_name}"
        function = builder.module.globals.get(full_name)
        if function is None:
            function = ir.Function(builder.module, ir.FunctionType(value.type, [value.type]), full_name)
        return builder.call(function, [value])

    return emit


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    """Return the square root of each lane."""
    return lanewise(widest(a), (a,), _llvm_function("sqrt"))


@intrinsic
def absolute(typing: Any, a: Any) -> Any:
    """Return the absolute value of each lane."""
    return lanewise(widest(a), (a,), _llvm_function("fabs"))


@intrinsic
def rint(typing: Any, a: Any) -> Any:
    """Return the nearest whole number in each lane."""
    return lanewise(widest(a), (a,), _llvm_function("rint"))


# Comparisons. All are false in a lane that holds NaN.


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Return `then` in the lanes where a < b, and `otherwise` in the others."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return lanewise(widest(a, b, then, otherwise), (a, b, then, otherwise), emit)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """Return the larger of a and b in each lane, and b where either is NaN."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return lanewise(widest(a, b), (a, b), emit)


@intrinsic
def less_mask(typing: Any, a: Any, b: Any) -> Any:
    """Return an integer whose bit i is set if a < b in lane i. As a condition it means "in any lane"."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(a.type.count))
        return builder.zext(bits, ir.IntType(64))

    return lanewise(types.int64, (a, b), emit)
