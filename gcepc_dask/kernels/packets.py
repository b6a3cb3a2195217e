"""Eight doubles as one value of a compiled loop, which stays in vector registers.

Numba keeps an array's running sums in memory, and tests for overlap before each short loop. For the
rows of a block of vectors, that took longer than the arithmetic.
"""

from __future__ import annotations

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, models, register_model

PACKET = 8

_VECTOR = ir.VectorType(ir.DoubleType(), PACKET)


class _PacketType(numba.types.Type):
    def __init__(self) -> None:
        super().__init__("gcepc_packet")


@register_model(_PacketType)
class _PacketModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_packet = _PacketType()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _load_code(context: Any, array: Any, first: Any) -> Any:
    """Those from `array.flat[first]` on, of a C-contiguous array of doubles."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _packet(array, numba.uint64), generate


def _store_code(context: Any, array: Any, first: Any, packet: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return numba.types.void(array, numba.uint64, _packet), generate


def _zeros_code(context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _VECTOR(None)

    return _packet(), generate


def _plus_times_code(context: Any, total: Any, factor: Any, packet: Any) -> Any:
    """total + factor·packet"""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, blank = ir.IntType(32), _VECTOR(ir.Undefined)
        first = builder.insert_element(blank, arguments[1], word(0))
        factors = builder.shuffle_vector(first, blank, ir.VectorType(word, PACKET)(None))
        product = builder.fmul(factors, arguments[2], flags=["contract"])
        return builder.fadd(arguments[0], product, flags=["contract"])

    return _packet(_packet, numba.float64, _packet), generate


load: Any = intrinsic(_load_code)
store: Any = intrinsic(_store_code)
plus_times: Any = intrinsic(_plus_times_code)
zeros: Any = intrinsic(_zeros_code)
