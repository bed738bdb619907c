"""Vector registers as numba values, so that one instruction serves several columns of the state.

A *pack* holds one float for each of `LANES` columns, and a *quad* is four packs. Both support + - * /. A
narrower operand is repeated to fit, so a quad times a pack multiplies each of its four packs by that pack.

Their floats are in double precision, or in single if they come from float32 memory. Where the two meet, the
result is single. So one source serves both: a kernel works in the precision of the scratch that it is given.

`packs(array)`, `quads(array)` and `flat(array)` view memory as a row of packs, of quads or of single numbers.
A view is indexed, assigned to and offset (`view + 3`) like a C pointer, with no check of bounds.

`kernel`, `subroutine`, `scratch` and `as_float64` are for Python. The views exist only in compiled functions.

This is the only module that uses what numba does not document: the options `_nrt`, `no_cfunc_wrapper` and
`no_cpython_wrapper`, `config.CPU_FEATURES`, and the methods of the target context.
"""

from __future__ import annotations

import operator
import zlib
from collections.abc import Callable, Iterable
from ctypes import addressof, c_char
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable
from numpy.typing import DTypeLike

from xdarn.core.simd.jit import jit

# Names for annotations only: these values have no Python type.
Pack: TypeAlias = Any
Packs: TypeAlias = Any  # a view of memory as packs
Quads: TypeAlias = Any  # a view of memory as quads
Pointer: TypeAlias = Any  # a view of memory as single numbers

# Untyped, because numba's stubs count the typing context among an intrinsic's arguments.
intrinsic: Any = numba.extending.intrinsic


def _count_lanes() -> int:
    """Return the number of floats in a pack: 8 on a processor with AVX-512, and otherwise 4."""
    features = getattr(numba.config, "CPU_FEATURES", None)
    if features is None:
        features = llvmlite.binding.get_host_cpu_features().flatten()
    return 8 if "+avx512f" in features else 4


LANES = _count_lanes()
_CACHE_LINE_BYTES = 64


# Compiling kernels, and preparing their arguments


@cache
def _source_checksum() -> int:
    """Return a checksum of the source of every module in this folder."""
    paths = sorted(Path(__file__).parent.glob("*.py"))
    return zlib.crc32(b"".join(path.read_bytes() for path in paths))


def kernel(function: Callable[..., Any], **options: bool) -> Any:
    """Compile a function that allocates nothing, runs without the GIL, and can be called from Python."""
    # numba's cache notices changes to a function's own file only. With the checksum in the function's name,
    # it also notices changes to the functions that this one calls.
    function.__qualname__ += f"_{_source_checksum():08x}"
    return jit(function, error_model="numpy", no_cfunc_wrapper=True, _nrt=False, **options)


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels may call, never Python. It compiles faster than a `kernel`."""
    return kernel(function, no_cpython_wrapper=True)


def scratch(count: int, dtype: DTypeLike = float) -> np.ndarray:
    """Return uninitialised memory for `count` packs, starting on a cache line."""
    float_bytes = np.dtype(dtype).itemsize
    memory = np.empty(count * LANES + _CACHE_LINE_BYTES // float_bytes, dtype)
    address = addressof(c_char.from_buffer(memory))  # type: ignore[arg-type]
    bytes_to_skip = -address % _CACHE_LINE_BYTES
    return memory[bytes_to_skip // float_bytes :]


def as_float64(array: np.ndarray) -> np.ndarray:
    """Return `array` as writable float64 in C order, so that each kernel is compiled for one type only."""
    array = np.ascontiguousarray(array, dtype=float)
    return array if array.flags.writeable else array.copy()


# The numba types, and the LLVM types that represent them


class _Vector(types.Type):
    """The numba type of a pack or a quad: `width` floats of the type `dtype`."""

    def __init__(self, width: int, dtype: Any) -> None:
        self.width = width
        self.dtype = dtype
        super().__init__(f"Vector({width}, {dtype})")

    def unify(self, context: Any, other: Any) -> Any:
        """Return the type of a variable that holds both, such as a sum that starts as `pack(0.0)`."""
        if isinstance(other, _Vector) and other.width == self.width:
            return widest(self, other)
        return None


class _View(types.Type):
    """The numba type of a pointer to packs or to quads."""

    def __init__(self, item: _Vector) -> None:
        self.item = item
        self.dtype = item.dtype
        super().__init__(f"View({item})")


def pack_type(dtype: Any) -> _Vector:
    """Return the numba type of a pack of these floats."""
    return _Vector(LANES, dtype)


def quad_type(dtype: Any) -> _Vector:
    """Return the numba type of a quad of these floats."""
    return _Vector(4 * LANES, dtype)


def llvm_type(kind: _Vector) -> Any:
    """Return the LLVM vector that represents a pack or a quad."""
    element = ir.FloatType() if kind.dtype == types.float32 else ir.DoubleType()
    return ir.VectorType(element, kind.width)


INT = ir.IntType(32)
# Views need not be aligned beyond a single float.
FLOAT_ALIGNMENT = 4
# The LLVM flag that lets a multiplication and an addition become one fused instruction.
FUSE = ("contract",)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, llvm_type(kind))


@register_model(_View)
class _ViewModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _View) -> None:
        super().__init__(manager, kind, llvm_type(kind.item).as_pointer())


# Generating code. A `builder` emits LLVM instructions, a `value` is an LLVM value, and its `kind` is its
# numba type.


def shuffle(builder: Any, first: Any, second: Any, picks: Iterable[int]) -> Any:
    """Emit the vector of the elements at `picks`, counted through `first` and then through `second`."""
    indices = list(picks)
    mask = ir.Constant(ir.VectorType(INT, len(indices)), indices)
    return builder.shuffle_vector(first, second, mask)


def _widen(context: Any, builder: Any, value: Any, kind: Any, target: _Vector) -> Any:
    """Emit a number, pack or quad in the precision of the `target` type, repeated until it is as wide."""
    if not isinstance(kind, _Vector):
        number = context.cast(builder, value, kind, target.dtype)
        undefined = ir.Constant(ir.VectorType(number.type, 1), None)
        value = builder.insert_element(undefined, number, INT(0))
    elif kind.dtype != target.dtype:
        convert = builder.fptrunc if target.dtype == types.float32 else builder.fpext
        value = convert(value, llvm_type(_Vector(kind.width, target.dtype)))

    count = value.type.count
    if count == target.width:
        return value
    return shuffle(builder, value, value, (i % count for i in range(target.width)))


@lower_cast(_Vector, _Vector)
def _cast(context: Any, builder: Any, kind: Any, target: _Vector, value: Any) -> Any:
    return _widen(context, builder, value, kind, target)


def widest(*kinds: Any) -> _Vector:
    """Return the type of an operation's result: a quad if any argument is one, and otherwise a pack.

    It is in single precision if any pack or quad among them is. Plain numbers have no say in that.
    """
    vectors = [kind for kind in kinds if isinstance(kind, _Vector)]
    width = max((vector.width for vector in vectors), default=LANES)
    is_single = any(vector.dtype == types.float32 for vector in vectors)
    return _Vector(width, types.float32 if is_single else types.float64)


def _on_common_width(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return a code generator that widens the arguments to one width, and calls `emit(builder, *those)`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        common = widest(*signature.args)
        widened = [
            _widen(context, builder, value, kind, common)
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return emit(builder, *widened)

    return generate


def lanewise(result: Any, kinds: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """Return the signature and code generator of an intrinsic whose arguments are brought to one width."""
    return result(*kinds), _on_common_width(emit)


# Arithmetic on packs and quads


def _define_arithmetic(operation: Any, instruction: str) -> None:
    """Make numba compile a Python operator on packs, quads and numbers to an LLVM instruction."""

    def result_type(a: Any, b: Any) -> Any:
        if isinstance(a, _Vector) or isinstance(b, _Vector):
            return widest(a, b)
        return None

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return getattr(builder, instruction)(a, b, flags=FUSE)

    type_callable(operation)(lambda context: result_type)
    for operands in (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector):
        lower_builtin(operation, *operands)(_on_common_width(emit))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_arithmetic(getattr(operator, _name), _instruction)
    _define_arithmetic(getattr(operator, "i" + _name), _instruction)  # the in-place form, such as +=


# Views: `view + i`, `view[i]` and `view[i] = value`. Each has a rule for its type, and a code generator.


@type_callable(operator.add)
def _type_of_offset(context: Any) -> Any:
    return lambda view, offset: view if isinstance(view, _View) else None


@lower_builtin(operator.add, _View, types.Integer)
def _offset(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [values[1]], inbounds=True)


@type_callable(operator.getitem)
def _type_of_load(context: Any) -> Any:
    return lambda view, index: view.item if isinstance(view, _View) else None


@lower_builtin(operator.getitem, _View, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_offset(context, builder, signature, values), align=FLOAT_ALIGNMENT)


@type_callable(operator.setitem)
def _type_of_store(context: Any) -> Any:
    return lambda view, index, value: types.none if isinstance(view, _View) else None


@lower_builtin(operator.setitem, _View, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    view_kind, _, value_kind = signature.args
    value = _widen(context, builder, values[2], value_kind, view_kind.item)
    builder.store(value, _offset(context, builder, signature, values), align=FLOAT_ALIGNMENT)
    return context.get_dummy_value()


def _reinterpret(result: Any, *kinds: Any) -> Any:
    """Return the signature and code generator that view an array, pointer or view as `result`.

    A second argument, if there is one, is an offset counted in the items of the first.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # The loops around a view are vectorised by hand: unrolling them would only slow compilation.
        builder.function.attributes.add("optsize")
        # Otherwise a pack that is spilled to the stack may straddle two pages, which can halve the speed.
        builder.function.attributes.alignstack = 8 * LANES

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
    return _reinterpret(_View(pack_type(memory.dtype)), memory)


@intrinsic
def packs_at(typing: Any, memory: Any, offset: Any) -> Any:
    """View an array as packs, starting `offset` floats into it."""
    return _reinterpret(_View(pack_type(memory.dtype)), memory, types.intp)


@intrinsic
def quads(typing: Any, memory: Any) -> Any:
    """View memory as quads."""
    return _reinterpret(_View(quad_type(memory.dtype)), memory)


@intrinsic
def flat(typing: Any, memory: Any) -> Any:
    """View an array in C order, or packs, as single numbers. Negative indices do not wrap."""
    return _reinterpret(types.CPointer(memory.dtype), memory)


@intrinsic
def flat_at(typing: Any, memory: Any, offset: Any) -> Any:
    """View an array as single numbers, starting `offset` numbers into it."""
    return _reinterpret(types.CPointer(memory.dtype), memory, types.intp)
