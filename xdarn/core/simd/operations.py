"""What compiled functions can do with packs and quads, besides + - * /."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from xdarn.core.simd.lanes import FUSE, INT, LANES, PACK, QUAD, intrinsic, lanewise, shuffle, widest


def _part(builder: Any, quad: Any, index: int) -> Any:
    return shuffle(builder, quad, quad, range(index * LANES, (index + 1) * LANES))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        full, kind = f"llvm.{name}.v{value.type.count}f64", ir.FunctionType(value.type, [value.type])
        function = builder.module.globals.get(full) or ir.Function(builder.module, kind, full)
        return builder.call(function, [value])

    return emit


@intrinsic
def pack(typing: Any, number: Any) -> Any:
    """`number` in every lane."""
    return lanewise(PACK, (number,), lambda builder, value: value)


@intrinsic
def quad(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Four packs or numbers side by side."""

    def emit(builder: Any, *parts: Any) -> Any:
        halves = [shuffle(builder, parts[i], parts[i + 1], range(2 * LANES)) for i in (0, 2)]
        return shuffle(builder, halves[0], halves[1], range(4 * LANES))

    return lanewise(QUAD, (a, b, c, d), emit)


def _addresses(builder: Any, memory: Any, index: Any, stride: Any, offset: Any) -> list[Any]:
    start = builder.gep(memory, [offset])
    places = (builder.load(builder.gep(index, [INT(lane)])) for lane in range(LANES))
    return [builder.gep(start, [builder.mul(place, stride)]) for place in places]


@intrinsic
def take(typing: Any, memory: Any, index: Any, stride: Any, offset: Any) -> Any:
    """The pack of memory[index[lane] * stride + offset]. `memory` and `index` are `flat`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        taken = ir.Constant(context.get_value_type(PACK), None)
        for lane, address in enumerate(_addresses(builder, *values)):
            taken = builder.insert_element(taken, builder.load(address), INT(lane))
        return taken

    return PACK(memory, index, types.intp, types.intp), generate


@intrinsic
def take_four(typing: Any, memory: Any, index: Any, stride: Any, offset: Any) -> Any:
    """The quad of what `take` finds at `offset` and the three after it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def joined(parts: list[Any]) -> Any:
            if len(parts) == 1:
                return parts[0]
            low, high = joined(parts[: len(parts) // 2]), joined(parts[len(parts) // 2 :])
            return shuffle(builder, low, high, range(2 * low.type.count))

        four = ir.VectorType(ir.DoubleType(), 4).as_pointer()
        rows = [builder.load(builder.bitcast(at, four), align=8) for at in _addresses(builder, *values)]
        # A transposition in two steps, which every processor has instructions for: floats, then pairs.
        halves = [
            (joined(half[::2]), joined(half[1::2])) for half in (rows[: LANES // 2], rows[LANES // 2 :])
        ]
        mixed = [
            [
                shuffle(builder, *half, (i - i % 2 + odd + i % 2 * LANES for i in range(LANES)))
                for half in halves
            ]
            for odd in (0, 1)
        ]
        pairs = [[i // 2 * 4 + i % 2 + late for i in range(LANES)] for late in (0, 2)]
        return joined([shuffle(builder, low, high, picks) for picks in pairs for low, high in mixed])

    return QUAD(memory, index, types.intp, types.intp), generate


@intrinsic
def put(typing: Any, memory: Any, index: Any, stride: Any, offset: Any, value: Any) -> Any:
    """Store a pack where `take` would find it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for lane, address in enumerate(_addresses(builder, *values[:-1])):
            builder.store(builder.extract_element(values[-1], INT(lane)), address)
        return context.get_dummy_value()

    return types.none(memory, index, types.intp, types.intp, PACK), generate


@intrinsic
def add_products(typing: Any, total: Any, a: Any, b: Any) -> Any:
    """The pack `total` plus the four products of the packs of quads a and b."""

    def emit(builder: Any, total: Any, a: Any, b: Any) -> Any:
        total = _part(builder, total, 0)
        for i in range(4):
            product = builder.fmul(_part(builder, a, i), _part(builder, b, i), flags=FUSE)
            total = builder.fadd(total, product, flags=FUSE)
        return total

    return lanewise(PACK, (total, a, b), emit)


@intrinsic
def lane_sum(typing: Any, a: Any) -> Any:
    """The sum of a pack's lanes."""

    def emit(builder: Any, value: Any) -> Any:
        while (half := value.type.count // 2) > 0:
            low, high = (shuffle(builder, value, value, range(at, at + half)) for at in (0, half))
            value = builder.fadd(low, high)
        return builder.extract_element(value, INT(0))

    return lanewise(types.float64, (a,), emit)


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    """The square root."""
    return lanewise(widest(a), (a,), _llvm("sqrt"))


@intrinsic
def absolute(typing: Any, a: Any) -> Any:
    """The absolute value."""
    return lanewise(widest(a), (a,), _llvm("fabs"))


@intrinsic
def rint(typing: Any, a: Any) -> Any:
    """The nearest whole number."""
    return lanewise(widest(a), (a,), _llvm("rint"))


@intrinsic
def if_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, and `otherwise` elsewhere."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return lanewise(widest(a, b, then, otherwise), (a, b, then, otherwise), emit)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """The larger of a and b; b where either is NaN."""
    return lanewise(
        widest(a, b), (a, b), lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
    )


@intrinsic
def less(typing: Any, a: Any, b: Any) -> Any:
    """An integer whose bit i is set if a < b in lane i."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(a.type.count))
        return builder.zext(bits, ir.IntType(64))

    return lanewise(types.int64, (a, b), emit)


EVERY_LANE = 2**LANES - 1
