"""Processor instructions that Numba does not offer."""

from __future__ import annotations

from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic


def _prefetch_code(context: Any, array: Any, index: Any) -> Any:
    """Ask for `array.flat[index]` to be brought into the cache. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), pointer)
        builder.call(function, [address, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return numba.types.void(array, index), generate


def _trailing_zeros_code(context: Any, word: Any) -> Any:
    """The position of the lowest bit that is set in a word which is not zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return word(word), generate


def _add_in_any_order_code(context: Any, total: Any, term: Any) -> Any:
    """A step of a sum of float64 that may be regrouped, so that its loop can be vectorised."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments, flags=("reassoc", "contract"))

    real = numba.types.float64
    return real(real, real), generate


add_in_any_order: Any = intrinsic(_add_in_any_order_code)
prefetch: Any = intrinsic(_prefetch_code)
trailing_zeros: Any = intrinsic(_trailing_zeros_code)
