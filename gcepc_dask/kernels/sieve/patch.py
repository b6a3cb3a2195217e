"""The innermost loop of a sieve, in LLVM's own terms, so that a patch stays in the registers."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

HEIGHT, WIDTH = 6, 16
"""Of a patch. Its sums take 12 of the 16 registers of AVX2."""

CUT, WEIGHT, TERM, RESTS = range(4)
"""The rows of a table of terms, which has a column for each vector. A pair passes a stage if

    (sum + rest·rest) · weight·weight − term − term ≥ the lesser cut.
"""

_LANES = 8
_I16, _I32, _I64, _F32 = ir.IntType(16), ir.IntType(32), ir.IntType(64), ir.FloatType()
_INTEGERS, _FLOATS = ir.VectorType(_I32, _LANES), ir.VectorType(_F32, _LANES)


class Portable(NamedTuple):
    """Leaves the choice of instructions to LLVM. Being a type, it has compiled code of its own."""

    name: str = "portable"


class Avx2(NamedTuple):
    name: str = "avx2"


@functools.cache
def best_instructions() -> Portable | Avx2:
    """For the processor that Numba compiles for."""
    features = cpu_target.target_context.codegen().magic_tuple()[2]
    return Avx2() if "+avx2" in features.split(",") else Portable()


class _Writer:
    """Writes the instructions. A lane of 32 bits holds two neighbouring positions of a code."""

    def __init__(self, builder: Any, avx2: bool) -> None:
        self.builder, self._avx2 = builder, avx2
        zeros = ir.Constant(_INTEGERS, None)
        self.sums = {
            (row, half): cgutils.alloca_once_value(builder, zeros)
            for row in range(HEIGHT)
            for half in range(WIDTH // _LANES)
        }

    def at(self, pointer: Any, index: Any, stride: Any = 1) -> Any:
        index, stride = (_I64(x) if isinstance(x, int) else x for x in (index, stride))
        return self.builder.gep(pointer, [self.builder.mul(index, stride)])

    def repeated(self, value: Any) -> Any:
        empty = ir.Constant(ir.VectorType(value.type, _LANES), None)
        first = self.builder.insert_element(empty, value, _I32(0))
        return self.builder.shuffle_vector(first, empty, ir.Constant(_INTEGERS, None))

    def one(self, pointer: Any, index: Any) -> Any:
        return self.repeated(self.builder.load(self.at(pointer, index)))

    def eight(self, pointer: Any, half: int, kind: Any) -> Any:
        address = self.builder.bitcast(self.at(pointer, half, _LANES), kind.as_pointer())
        return self.builder.load(address, align=4, typ=kind)

    def products(self, x: Any, y: Any) -> Any:
        """In each lane, the sum of the products of its two positions."""
        builder, narrow = self.builder, ir.VectorType(_I16, 2 * _LANES)
        x, y = builder.bitcast(x, narrow), builder.bitcast(y, narrow)
        if self._avx2:
            kind = ir.FunctionType(_INTEGERS, [narrow, narrow])
            name = "llvm.x86.avx2.pmadd.wd"
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [x, y])
        wide = builder.mul(*(builder.sext(z, ir.VectorType(_I32, 2 * _LANES)) for z in (x, y)))
        places = (ir.Constant(_INTEGERS, [*range(first, 2 * _LANES, 2)]) for first in (0, 1))
        return builder.add(*(builder.shuffle_vector(wide, wide, each) for each in places))

    def add_steps(self, rows: list[Any], columns: Any, start: Any, stop: Any) -> None:
        builder = self.builder
        with cgutils.for_range_slice(builder, start, stop, _I64(1)) as (step, _):
            halves = [self.eight(self.at(columns, step, WIDTH), half, _INTEGERS) for half in (0, 1)]
            for (row, half), total in self.sums.items():
                products = self.products(self.one(rows[row], step), halves[half])
                builder.store(builder.add(builder.load(total), products), total)

    def passing(self, down: list[Any], across: list[Any], bits: Any) -> dict[Any, Any]:
        """Which pairs pass, given the addresses of both sides' four terms."""
        builder, found, fused = self.builder, {}, ("contract",)
        for (row, half), total in self.sums.items():
            cut, weight, term, rest = (self.one(x, row) for x in down)
            cuts, weights, terms, rests = (self.eight(x, half, _FLOATS) for x in across)
            most = builder.bitcast(builder.sitofp(builder.load(total), _FLOATS), _INTEGERS)
            most = builder.bitcast(builder.and_(most, bits), _FLOATS)
            most = builder.fadd(most, builder.fmul(rest, rests, flags=fused), flags=fused)
            most = builder.fmul(builder.fmul(most, weights), weight, flags=fused)
            most = builder.fsub(builder.fsub(most, terms, flags=fused), term)
            lesser = builder.select(builder.fcmp_ordered("<", cut, cuts), cut, cuts)
            found[row, half] = builder.fcmp_ordered(">=", most, lesser)
        return found


def _sift_code(
    context: Any,
    instructions: Any,
    codes: Any,
    row_terms: Any,
    packed: Any,
    column_terms: Any,
    row: Any,
    column: Any,
    stops: Any,
    first: Any,
    by_magnitude: Any,
    passed: Any,
) -> Any:
    """The stage after which the patch at (`row`, `column`) is dropped, from the `first` on.

    If it is never dropped, that is `len(stops)`, and `passed` gets a bit for each pair that passes.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (
            _,
            codes,
            row_terms,
            packed,
            column_terms,
            row,
            column,
            stops,
            first,
            by_magnitude,
            passed,
        ) = (
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, numba.types.Array)
            else value
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        write = _Writer(builder, instructions.instance_class is Avx2)
        steps = builder.extract_value(codes.shape, 1)
        rows = [write.at(codes.data, builder.add(row, _I64(i)), steps) for i in range(HEIGHT)]
        columns = write.at(packed.data, column, steps)
        bits = write.repeated(builder.select(by_magnitude, _I32(0x7FFFFFFF), _I32(-1)))

        def addresses(table: Any, vector: Any, stage: Any) -> list[Any]:
            corner, stride = write.at(table.data, vector), builder.extract_value(table.shape, 1)
            fields = CUT, WEIGHT, TERM, builder.add(stage, _I64(RESTS))
            return [write.at(corner, field, stride) for field in fields]

        def passing(stage: Any) -> dict[Any, Any]:
            sides = addresses(row_terms, row, stage), addresses(column_terms, column, stage)
            return write.passing(*sides, bits)

        summed, reached = (cgutils.alloca_once_value(builder, x) for x in (_I64(0), first))
        end = builder.append_basic_block("dropped")
        with cgutils.for_range_slice(builder, first, stops.nitems, _I64(1)) as (stage, _):
            stop = builder.load(write.at(stops.data, stage))
            write.add_steps(rows, columns, builder.load(summed), stop)
            builder.store(stop, summed)
            some = functools.reduce(builder.or_, passing(stage).values())
            byte = builder.bitcast(some, ir.IntType(_LANES))
            with builder.if_then(cgutils.is_null(builder, byte)):
                builder.branch(end)
            builder.store(builder.add(stage, _I64(1)), reached)
        for (i, half), lanes in passing(builder.sub(stops.nitems, _I64(1))).items():
            byte = builder.bitcast(lanes, ir.IntType(_LANES))
            builder.store(byte, write.at(passed.data, 2 * i + half))
        builder.branch(end)
        builder.position_at_end(end)
        return builder.load(reached)

    index = numba.types.int64
    arrays = codes, row_terms, packed, column_terms
    return index(instructions, *arrays, index, index, stops, index, by_magnitude, passed), generate


sift: Any = intrinsic(_sift_code)
