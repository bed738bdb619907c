"""Vector registers as numba values, so that one instruction serves several columns.

A *pack* holds one float for each of `LANES` columns, and a *quad* is four packs. Both take + - * /, with
floats and packs repeated to fit. `packs(array)` and `quads(array)` view memory as a row of them: the view is
indexed, assigned to and offset (`view + 3`) like a C pointer, and as little checked.

Everything here but `compiled`, `inner`, `scratch` and `plain` exists only inside compiled functions.

This is the only module that uses what numba does not document: the options `_nrt`, `no_cfunc_wrapper` and
`no_cpython_wrapper`, `config.CPU_FEATURES`, and the methods of the target context.
"""

from __future__ import annotations

import operator
import zlib
from collections.abc import Callable
from ctypes import addressof, c_char
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from xdarn.core.simd.jit import jit

Pack: TypeAlias = Any
Packs: TypeAlias = Any
Quads: TypeAlias = Any
Pointer: TypeAlias = Any
# Untyped, because numba's stubs count the typing context among an intrinsic's arguments.
intrinsic: Any = numba.extending.intrinsic


def _lanes() -> int:
    features = getattr(numba.config, "CPU_FEATURES", None)
    if features is None:
        features = llvmlite.binding.get_host_cpu_features().flatten()
    return 8 if "+avx512f" in features else 4


LANES = _lanes()


@cache
def _digest() -> int:
    """A checksum of all the kernels' modules."""
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def compiled(function: Callable[..., Any], **options: bool) -> Any:
    """Compile a function that allocates nothing and runs without the GIL; keep it on disk if possible."""
    # numba notices changes to a function's own file only; a new name makes it notice those to its callees.
    function.__qualname__ += f"_{_digest():08x}"
    return jit(function, error_model="numpy", no_cfunc_wrapper=True, _nrt=False, **options)


def inner(function: Callable[..., Any]) -> Any:
    """As `compiled`, for a function that Python must never call. It compiles sooner."""
    return compiled(function, no_cpython_wrapper=True)


def scratch(count: int) -> np.ndarray:
    """Uninitialised room for `count` packs, starting on a cache line."""
    room = np.empty(count * LANES + 8)
    return room[-addressof(c_char.from_buffer(room)) % 64 // 8 :]  # type: ignore[arg-type]


def plain(array: np.ndarray) -> np.ndarray:
    """`array` as writable float64 in C order, so that each kernel is compiled for one type only."""
    array = np.ascontiguousarray(array, dtype=float)
    return array if array.flags.writeable else array.copy()


class _Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Vector({width})")


class _View(types.Type):
    def __init__(self, item: _Vector) -> None:
        self.item = item
        super().__init__(f"View({item.width})")


PACK, QUAD = _Vector(LANES), _Vector(4 * LANES)
_DOUBLE, INT = ir.DoubleType(), ir.IntType(32)
FUSE = ("contract",)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(_DOUBLE, kind.width))


@register_model(_View)
class _ViewModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _View) -> None:
        super().__init__(manager, kind, ir.VectorType(_DOUBLE, kind.item.width).as_pointer())


def shuffle(builder: Any, first: Any, second: Any, picks: Any) -> Any:
    picks = list(picks)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT, len(picks)), picks))


def _widen(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    """Repeat a number or a pack until it is `width` floats wide."""
    if not isinstance(kind, _Vector):
        number = context.cast(builder, value, kind, types.float64)
        value = builder.insert_element(ir.Constant(ir.VectorType(_DOUBLE, 1), None), number, INT(0))
    have = value.type.count
    return value if have == width else shuffle(builder, value, value, (i % have for i in range(width)))


def widest(*kinds: Any) -> _Vector:
    return QUAD if QUAD in kinds else PACK


def lanewise(result: Any, kinds: tuple[Any, ...], emit: Callable[..., Any], width: int = 0) -> Any:
    """The signature and code of an operation whose arguments are first brought to one width."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        common = width or widest(*signature.args).width
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, value, kind, common) for value, kind in pairs))

    return result(*kinds), generate


def _define_arithmetic(operation: Any, instruction: str) -> None:
    def typer(a: Any, b: Any) -> Any:
        return widest(a, b) if isinstance(a, _Vector) or isinstance(b, _Vector) else None

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=FUSE)

    type_callable(operation)(lambda context: typer)
    for pair in (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector):
        lower_builtin(operation, *pair)(lanewise(PACK, (), emit)[1])


for _name, _instruction in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):
    _define_arithmetic(getattr(operator, _name), _instruction)
    _define_arithmetic(getattr(operator, "i" + _name), _instruction)

type_callable(operator.add)(lambda context: lambda view, by: view if isinstance(view, _View) else None)
type_callable(operator.getitem)(
    lambda context: lambda view, at: view.item if isinstance(view, _View) else None
)
type_callable(operator.setitem)(
    lambda context: lambda view, at, value: types.none if isinstance(view, _View) else None
)


@lower_builtin(operator.add, _View, types.Integer)
def _offset(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [values[1]], inbounds=True)


@lower_builtin(operator.getitem, _View, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_offset(context, builder, signature, values), align=8)


@lower_builtin(operator.setitem, _View, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = _widen(context, builder, values[2], signature.args[2], signature.args[0].item.width)
    builder.store(value, _offset(context, builder, signature, values), align=8)
    return context.get_dummy_value()


def _reinterpret(result: Any, *kinds: Any) -> Any:
    """View an array, pointer or view as `result`, from an optional offset counted in its own items."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # The loops around a view are vectorised by hand: unrolling them would only slow compilation.
        builder.function.attributes.add("optsize")
        address = values[0]
        if isinstance(kinds[0], types.Array):
            address = context.make_array(kinds[0])(context, builder, address).data
        if len(kinds) > 1:
            address = builder.gep(address, [values[1]], inbounds=True)
        return builder.bitcast(address, context.get_value_type(result))

    return result(*kinds), generate


@intrinsic
def packs(typing: Any, memory: Any) -> Any:
    """View memory as packs."""
    return _reinterpret(_View(PACK), memory)


@intrinsic
def packs_at(typing: Any, memory: Any, offset: Any) -> Any:
    """View an array as packs, from its float number `offset`."""
    return _reinterpret(_View(PACK), memory, types.intp)


@intrinsic
def flat_at(typing: Any, memory: Any, offset: Any) -> Any:
    """As `flat`, from number `offset` of an array."""
    return _reinterpret(types.CPointer(memory.dtype), memory, types.intp)


@intrinsic
def quads(typing: Any, memory: Any) -> Any:
    """View memory as quads."""
    return _reinterpret(_View(QUAD), memory)


@intrinsic
def flat(typing: Any, memory: Any) -> Any:
    """View an array in C order, or packs, as single numbers. Negative indices do not wrap."""
    return _reinterpret(types.CPointer(getattr(memory, "dtype", types.float64)), memory)
