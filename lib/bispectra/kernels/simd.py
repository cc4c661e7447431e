"""Vector registers as a numba type, for the kernels of T and ∇T.

numba vectorises simple loops, but cannot keep a tile of a matrix product, or an FFT
butterfly, in registers. A `Vector` is a few registers of floats with +, − and ×, which LLVM
maps onto any processor. Offsets count elements from an array's start, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, extending, types
from numba.extending import models, overload, register_model

_FEATURES = vars(config)["CPU_FEATURES"]
_AVX512 = "+avx512f" in (binding.get_host_cpu_features().flatten() if _FEATURES is None else _FEATURES)
REGISTER = 64 if _AVX512 else 32
"""Bytes in each half of a complex vector."""
TILE = 256 if _AVX512 else 64
"""Bytes in a tile's row, such that six rows fill three quarters of the registers."""

intrinsic: Any = extending.intrinsic
_INDEX = ir.IntType(32)
_FAST = ("contract", "nsz")


class Vector(types.Type):
    """The numba type of `size` bytes of floats of the type `dtype`, which are held in registers."""

    def __init__(self, dtype: Any, size: int) -> None:
        self.dtype = dtype
        self.count = 8 * size // dtype.bitwidth
        self.llvm = ir.VectorType(ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), self.count)
        super().__init__(f"Vector({dtype} x {self.count})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _operation(result: Callable[..., Any], emit: Callable[..., Any], *kinds: Any) -> tuple[Any, Any]:
    """An intrinsic's signature and code. `emit` takes the builder and arguments, with arrays as pointers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        values = [
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        value = emit(builder, *values)
        return context.get_dummy_value() if result is types.void else value

    return result(*kinds), generate


def _at(builder: Any, data: Any, offset: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _pick(builder: Any, a: Any, b: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes)))


def _halves(builder: Any, v: Any) -> list[Any]:
    return [_pick(builder, v, v, range(start, start + v.type.count // 2)) for start in (0, v.type.count // 2)]


def _join(builder: Any, a: Any, b: Any) -> Any:
    return _pick(builder, a, b, range(2 * a.type.count))


@intrinsic
def zero_row(_: Any, array: Any) -> Any:
    """A tile's row of zeros, in the precision of `array`."""
    row = Vector(array.dtype, TILE)
    return _operation(row, lambda b, data: ir.Constant(row.llvm, None), array)


@intrinsic
def load_row(_: Any, array: Any, offset: Any) -> Any:
    """A tile's row, from `array` at `offset`."""
    row = Vector(array.dtype, TILE)
    return _operation(row, lambda b, data, i: b.load(_at(b, data, i, row.llvm), align=1), array, types.intp)


@intrinsic
def store_row(_: Any, array: Any, offset: Any, row: Any) -> Any:
    """Write a tile's `row` to `array` at `offset`."""
    return _operation(
        types.void, lambda b, data, i, v: b.store(v, _at(b, data, i, v.type), align=1), array, types.intp, row
    )


@intrinsic
def load_one(_: Any, array: Any, offset: Any) -> Any:
    """The element of `array` at the flat `offset`."""
    return _operation(array.dtype, lambda b, data, i: b.load(b.gep(data, [i])), array, types.intp)


@intrinsic
def load_complex(_: Any, array: Any, offset: Any, gap: Any) -> Any:
    """A register of real parts from `offset` in the `array`, then imaginary parts from `gap` further on."""
    half = Vector(array.dtype, REGISTER).llvm

    def emit(b: Any, data: Any, i: Any, gap: Any) -> Any:
        return _join(b, *(b.load(_at(b, data, j, half), align=1) for j in (i, b.add(i, gap))))

    return _operation(Vector(array.dtype, 2 * REGISTER), emit, array, types.intp, types.intp)


@intrinsic
def store_complex(_: Any, array: Any, offset: Any, gap: Any, z: Any) -> Any:
    """Write `z` to where `load_complex` would read it, given the same `array`, `offset` and `gap`."""

    def emit(b: Any, data: Any, i: Any, gap: Any, z: Any) -> None:
        for j, half in zip((i, b.add(i, gap)), _halves(b, z), strict=True):
            b.store(half, _at(b, data, j, half.type), align=1)

    return _operation(types.void, emit, array, types.intp, types.intp, z)


@intrinsic
def times_i(_: Any, z: Any) -> Any:
    """i z, for a complex vector `z`."""
    return _operation(z, lambda b, z: _join(b, b.fneg(_halves(b, z)[1]), _halves(b, z)[0]), z)


@intrinsic
def conjugate(_: Any, z: Any) -> Any:
    """The complex conjugate of the vector `z`."""
    return _operation(z, lambda b, z: _join(b, _halves(b, z)[0], b.fneg(_halves(b, z)[1])), z)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the elements of the `vector`."""

    def emit(b: Any, v: Any) -> Any:
        while v.type.count > 1:
            v = b.fadd(*_halves(b, v))
        return b.extract_element(v, _INDEX(0))

    return _operation(vector.dtype, emit, vector)


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to bring the element at `offset` in the `array` into cache."""

    def emit(b: Any, data: Any, i: Any) -> None:
        address = _at(b, data, i, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        b.call(
            b.module.declare_intrinsic("llvm.prefetch.p0", (), kind),
            [address, _INDEX(0), _INDEX(2), _INDEX(1)],
        )

    return _operation(types.void, emit, array, types.intp)


def _define(symbol: Any, instruction: str) -> None:
    """vector ∘ vector, and vector ∘ number."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(b: Any, x: Any, y: Any) -> Any:
            if not isinstance(right, Vector):
                y = _pick(b, b.insert_element(x, y, _INDEX(0)), x, [0] * left.count)
            return getattr(b, instruction)(x, y, flags=_FAST)

        return _operation(left, emit, left, left if isinstance(right, Vector) else left.dtype)

    overload(symbol)(lambda x, y: (lambda x, y: apply(x, y)) if isinstance(x, Vector) else None)


for _symbol, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define(_symbol, _instruction)
