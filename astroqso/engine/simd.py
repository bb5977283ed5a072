"""Eight doubles that kernels treat as one number, so that every loop uses the vector unit.

The loops here are a few dozen points long, too short for the compiler to vectorise well by itself.
Arrays have a last axis of `WIDTH`, and `load` and `store` move one such block. LLVM maps a block
to whatever registers the processor has.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from astroqso.jit import inline

WIDTH = 8
Vector: TypeAlias = Any
# Kernels call an intrinsic without its first argument, which Numba's annotations do not allow for.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)


def blocks(*shape: int) -> np.ndarray:
    """Return zeroed blocks, aligned so that none straddles two cache lines."""
    size = math.prod(shape) * WIDTH
    memory = np.zeros(size + WIDTH)
    skip = -memory.__array_interface__["data"][0] // 8 % WIDTH
    return memory[skip : skip + size].reshape(*shape, WIDTH)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="astroqso_vector")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


_VECTOR = _VectorType()


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Spread each plain number among the arguments over all lanes."""
    vectors = []
    for numba_type, value in zip(signature.args, values, strict=True):
        if numba_type != _VECTOR:
            number = context.cast(builder, value, numba_type, types.float64)
            first = builder.insert_element(_DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, _INDICES([0] * WIDTH))
        vectors.append(value)
    return vectors


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def _(context: Any) -> Any:
        return lambda left, right: _VECTOR if _VECTOR in (left, right) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = _vectors(context, builder, signature, values)
        return getattr(builder, instruction)(*operands, flags=["contract"])

    for operands in ((_VECTOR, _VECTOR), (_VECTOR, types.Number), (types.Number, _VECTOR)):
        lower_builtin(operation, *operands)(generate)


for _name in ("add", "sub", "mul", "truediv"):
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), "f" + _name.removeprefix("true"))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    if hasattr(index_type, "types"):  # a tuple of indices
        pairs = list(zip(cgutils.unpack_tuple(builder, values[1]), index_type.types, strict=True))
    else:
        pairs = [(values[1], index_type)]
    index = [context.cast(builder, value, numba_type, types.intp) for value, numba_type in pairs]
    index.append(context.get_constant(types.intp, 0))
    checked = context.enable_boundscheck
    first = cgutils.get_item_pointer(
        context, builder, array_type, array, index, boundscheck=checked
    )
    return builder.bitcast(first, _DOUBLES.as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return the block ``array[index]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _VECTOR(array, index), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, block: Any) -> Any:
    """Set the block ``array[index]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)

    return types.void(array, index, _VECTOR), generate


@intrinsic
def point(typing: Any, array: Any, index: Any) -> Any:
    """Return one number from an array of blocks, counting through them all."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load(builder.gep(data, [values[1]]))

    return types.float64(array, types.intp), generate


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """Return a number in every lane."""
    return _VECTOR(number), lambda *arguments: _vectors(*arguments)[0]


@intrinsic
def total(typing: Any, block: Any) -> Any:
    """Return the sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        partial, half = values[0], WIDTH // 2
        while half:
            order = _INDICES([lane ^ half for lane in range(WIDTH)])
            partial = builder.fadd(partial, builder.shuffle_vector(partial, partial, order))
            half //= 2
        return builder.extract_element(partial, ir.IntType(32)(0))

    return types.float64(_VECTOR), generate


@intrinsic
def maximum(typing: Any, block: Any, number: Any) -> Any:
    """Return each lane, or a number where that is larger."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = _vectors(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", left, right), left, right)

    return _VECTOR(block, number), generate


@intrinsic
def any_below(typing: Any, block: Any, number: Any) -> Any:
    """Return whether any lane is below a number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        below = builder.fcmp_ordered("<", *_vectors(context, builder, signature, values))
        bits = ir.IntType(WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(below, bits), bits(0))

    return types.boolean(block, number), generate


@intrinsic
def sqrt(typing: Any, block: Any) -> Any:
    """Return the square root of each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numba_type = ir.FunctionType(_DOUBLES, [_DOUBLES])
        root = cgutils.get_or_insert_function(builder.module, numba_type, f"llvm.sqrt.v{WIDTH}f64")
        return builder.call(root, values)

    return _VECTOR(_VECTOR), generate


@intrinsic
def polynomial(typing: Any, x: Any, coefficients: Any) -> Any:
    """Return Σ cᵢ xⁱ for a tuple of coefficients, by Horner's rule."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = cgutils.unpack_tuple(builder, values[1])
        terms = _vectors(context, builder, types.void(*coefficients), terms)
        result = terms.pop()
        for term in reversed(terms):
            product = builder.fmul(result, values[0], flags=["contract"])
            result = builder.fadd(product, term, flags=["contract"])
        return result

    return _VECTOR(_VECTOR, coefficients), generate


@intrinsic
def _low_bits_as_exponent(typing: Any, block: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shifted = builder.shl(builder.bitcast(values[0], _INTEGERS), _INTEGERS([52] * WIDTH))
        return builder.bitcast(shifted, _DOUBLES)

    return _VECTOR(_VECTOR), generate


# Adding this rounds to a whole number and leaves it, biased as an exponent, in the low bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
_EXP_SERIES = tuple(math.log(2) ** k / math.factorial(k) for k in range(11))
_LOG2_E = 1 / math.log(2)


@inline
def decay(x: Vector) -> Vector:
    """Return exp(−x) to 3e-13. It stops at 2⁻²⁰⁰, since less would give slow denormals."""
    power = maximum(x * -_LOG2_E, -200.0)
    rounded = power + _ROUNDER
    return polynomial(power - (rounded - _ROUNDER), _EXP_SERIES) * _low_bits_as_exponent(rounded)
