"""LANES complex numbers, one for each band, as a single value in compiled loops.

Numba does not keep such short arrays in the processor's vector registers by itself. These definitions make it do so,
on any processor. Indices count the elements of a contiguous complex array, as if it were flat.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 4
WIDEST = 64  # bytes in the longest register
_GIVEN_FEATURES = getattr(config, "CPU_FEATURES", None)  # by NUMBA_CPU_NAME or NUMBA_CPU_FEATURES
HAS_WIDE_REGISTERS = "+avx512f" in (get_host_cpu_features() if _GIVEN_FEATURES is None else _GIVEN_FEATURES)
_FUSED = ("contract",)  # A product may be fused with a sum, but nothing is reordered. See `compiler.inlined`.
intrinsic: Callable[[Any], Any] = extending.intrinsic  # callers leave out the first argument


class _Lanes(types.Type):
    def __init__(self, element: Any, count: int) -> None:
        self.element, self.count, self.real = element, count, element.underlying_float
        super().__init__(f"Lanes({element}, {count})")


@register_model(_Lanes)
class _InRegisters(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.real).get_value_type(), 2 * lanes.count))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int) -> Any:
    assert kind.layout == "C"
    element = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(element, context.get_value_type(_Lanes(kind.dtype, count)).as_pointer())


def _pick(builder: Any, places: Sequence[int], *vectors: Any) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), list(places))
    return builder.shuffle_vector(vectors[0], vectors[-1], mask)


def _halves(builder: Any, vector: Any) -> list[Any]:
    half = vector.type.count // 2
    return [_pick(builder, range(start, start + half), vector) for start in (0, half)]


def _times_i(builder: Any, vector: Any) -> Any:
    swapped = _pick(builder, [place ^ 1 for place in range(vector.type.count)], vector)
    return builder.fmul(swapped, ir.Constant(vector.type, [-1.0, 1.0] * (vector.type.count // 2)), flags=_FUSED)


def _sums(builder: Any, vector: Any, count: int) -> list[Any]:
    """So many sums, each over every `count`-th number."""
    while vector.type.count > count:
        vector = builder.fadd(*_halves(builder, vector), flags=_FUSED)
    return [builder.extract_element(vector, ir.IntType(32)(i)) for i in range(count)]


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, arguments[0], arguments[1], LANES), align=4)

    return _Lanes(array.dtype, LANES)(array, types.intp), generate


@intrinsic
def load_like(_: Any, value: Any, array: Any, index: Any) -> Any:
    """As many lanes as the value has."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, arguments[1], arguments[2], value.count), align=4)

    return value(value, array, types.intp), generate


@intrinsic
def flat(_: Any, array: Any) -> Any:
    """The numbers of a contiguous array, to be taken by one index. It compiles far faster than a reshaped array."""
    assert array.layout == "C"

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, array, arguments[0], arguments[1], value.count), align=4)

    return types.void(array, types.intp, _Lanes(array.dtype, value.count)), generate


@intrinsic
def line_starts(_: Any, array: Any, first: Any, step: Any, count: Any) -> Any:
    """The indices first + i·step of the lines whose LANES fill two wide registers, or else of two lines.

    If there is only a smaller `count` of lines, the last is repeated.
    """
    result = types.UniTuple(types.intp, 16 * WIDEST // (LANES * array.dtype.bitwidth) if HAS_WIDE_REGISTERS else 2)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, first, step, count = arguments
        last, numbers = builder.sub(count, count.type(1)), map(count.type, range(len(result)))
        lines = (builder.select(builder.icmp_signed("<", i, count), i, last) for i in numbers)
        return context.make_tuple(builder, result, [builder.add(first, builder.mul(i, step)) for i in lines])

    return result(array, types.intp, types.intp, types.intp), generate


def _apart(context: Any, builder: Any, kind: Any, array: Any, starts: Any, offset: Any) -> list[Any]:
    indices = (builder.add(start, offset) for start in cgutils.unpack_tuple(builder, starts))
    return [_pointer(context, builder, kind, array, index, LANES) for index in indices]


@intrinsic
def load_apart(_: Any, array: Any, starts: Any, offset: Any) -> Any:
    """LANES numbers from each start + offset, as one value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [builder.load(pointer, align=4) for pointer in _apart(context, builder, array, *arguments)]
        while len(parts) > 1:
            parts = [_pick(builder, range(2 * parts[0].type.count), *parts[i : i + 2]) for i in range(0, len(parts), 2)]
        return parts[0]

    return _Lanes(array.dtype, starts.count * LANES)(array, starts, types.intp), generate


@intrinsic
def store_apart(_: Any, array: Any, starts: Any, offset: Any, value: Any) -> Any:
    """The reverse of that."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for i, pointer in enumerate(_apart(context, builder, array, *arguments[:3])):
            builder.store(_pick(builder, range(2 * LANES * i, 2 * LANES * (i + 1)), arguments[3]), pointer, align=4)

    return types.void(array, starts, types.intp, value), generate


@intrinsic
def joined(_: Any, first: Any, second: Any) -> Any:
    result = _Lanes(first.element, 2 * first.count)
    return result(first, first), lambda _, builder, __, halves: _pick(builder, range(2 * result.count), *halves)


@intrinsic
def zero_like(_: Any, value: Any) -> Any:
    return value(value), lambda context, *_: context.get_value_type(value)(None)


@intrinsic
def widest_zero(_: Any, array: Any) -> Any:
    """Zero, in as many lanes of the array's type as fit in WIDEST."""
    result = _Lanes(array.dtype, 8 * WIDEST // array.dtype.bitwidth)
    return result(array), lambda context, *_: context.get_value_type(result)(None)


@intrinsic
def times_i(_: Any, value: Any) -> Any:
    return value(value), lambda _, builder, __, arguments: _times_i(builder, *arguments)


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of all real and imaginary parts."""
    return value.real(value), lambda _, builder, __, arguments: _sums(builder, arguments[0], 1)[0]


@intrinsic
def inner(_: Any, left: Any, right: Any) -> Any:
    """Σ conj(left)·right over the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, (a, b) = context.make_complex(builder, left.element), arguments
        real, imaginary = (_pick(builder, [i // 2 * 2 + odd for i in range(a.type.count)], a) for odd in (0, 1))
        parts = builder.fmul(real, b, flags=_FUSED), builder.fmul(imaginary, _times_i(builder, b), flags=_FUSED)
        total.real, total.imag = _sums(builder, builder.fsub(*parts, flags=_FUSED), 2)
        return total._getvalue()

    return left.element(left, left), generate


def _arithmetic(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    """Between the real numbers of two values. A real number on the left stands for as many copies of it."""

    @type_callable(operation)
    def _(context: Any) -> Any:
        return lambda left, right: right if isinstance(right, _Lanes) and left in (right, right.real) else None

    @lower_builtin(operation, _Lanes, _Lanes)
    @lower_builtin(operation, types.Float, _Lanes)
    def _(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = arguments
        if a.type != b.type:
            a = _pick(builder, [0] * b.type.count, builder.insert_element(b, a, ir.IntType(32)(0)))
        return getattr(builder, instruction)(a, b, flags=_FUSED)


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
