"""How kernels are compiled, and the machine instructions that numba does not offer.

Kernels check bounds only if `NUMBA_BOUNDSCHECK=1` is set. They hold every integer, bit masks too,
as a signed 64-bit value, because numba turns a mix of signed and unsigned into floats;
`shift_right` is the unsigned shift.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba import types
from numba.core.cgutils import do_boundscheck
from numba.extending import intrinsic

from streamfm.arrays import Bytes, Ints
from streamfm.compiler import compiled
from streamfm.kernel_cache import attach_cache

F = TypeVar("F", bound=Callable[..., Any])

KERNELS: list[Any] = []  #: every kernel of the modules that are imported so far
_I8, _I32, _I64, _I128 = (ir.IntType(bits) for bits in (8, 32, 64, 128))


def kernel(function: F) -> F:
    """Compiles a function that Python calls: it releases the GIL and is cached on disk."""
    return _compile(function)


def lean_kernel(function: F) -> F:
    """As `kernel`, for one that makes no arrays, and so needs no reference counts.

    Counting is atomic, and happens for every array of a tuple that is passed to a helper.
    """
    return _compile(function, _nrt=False)


def _compile(function: F, **options: bool) -> F:
    settings = {"nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy", **options}
    KERNELS.append(dispatcher := compiled(function, **settings))
    attach_cache(dispatcher)
    return cast(F, dispatcher)


def has_compiled() -> bool:
    """Whether this process has had to compile a kernel, and so may have to compile more."""
    return any(each.stats.cache_misses for each in KERNELS)


def inline(function: F) -> F:
    """Compiles a helper of kernels into its callers. It must not allocate or return arrays."""
    options = {"forceinline": True, "_nrt": False, "error_model": "numpy"}
    return cast(F, compiled(function, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options))


def _instruction(result: Any, *, arrays: int = 0, reach: int = 0) -> Callable[[Any], Any]:
    """Makes an intrinsic from a code generator `(builder, *operands)`.

    The first `arrays` arguments arrive as pointers to their data, the rest as 64-bit integers.
    It touches `reach` bytes of the first argument, from the element that the second one names.
    """

    def declare(generate: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if reach and context.enable_boundscheck:
                kind, index = signature.args[0], values[1]
                length = context.make_array(kind)(context, builder, values[0]).nitems
                last = builder.add(index, _I64(8 * reach // kind.dtype.bitwidth - 1))
                for element in index, last:
                    do_boundscheck(context, builder, element, length)
            operands = [
                context.make_array(kind)(context, builder, value).data if i < arrays else value
                for i, (kind, value) in enumerate(zip(signature.args, values, strict=True))
            ]
            return generate(builder, *operands) or context.get_dummy_value()

        def typed(*kinds: Any) -> Any:
            return result(*kinds[:arrays], *[types.int64] * (len(kinds) - arrays)), lower

        by_arity = {
            1: lambda _, a: typed(a),
            2: lambda _, a, b: typed(a, b),
            3: lambda _, a, b, c: typed(a, b, c),
        }
        typer = by_arity[generate.__code__.co_argcount - 1]
        typer.__name__ = generate.__name__
        return intrinsic(typer)

    return declare


def _popcount(builder: Any, word: Any) -> Any:
    return builder.ctpop(word)


def _trailing_zeros(builder: Any, word: Any) -> Any:
    return builder.cttz(word, ir.IntType(1)(0))


def _leading_zeros(builder: Any, word: Any) -> Any:
    return builder.ctlz(word, ir.IntType(1)(0))


def _shift_right(builder: Any, word: Any, bits: Any) -> Any:
    return builder.lshr(word, builder.and_(bits, _I64(63)))


def _multiply_high(builder: Any, a: Any, b: Any) -> Any:
    product = builder.mul(builder.zext(a, _I128), builder.zext(b, _I128))
    return builder.trunc(builder.lshr(product, _I128(64)), _I64)


def _prefetch(builder: Any, data: Any, index: Any) -> None:
    address = builder.bitcast(builder.gep(data, [index]), _I8.as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
    function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
    builder.call(function, [address, _I32(0), _I32(3), _I32(1)])


def _load_word(builder: Any, data: Any, index: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(data, [index]), _I64.as_pointer()), align=1)


def _store_word(builder: Any, data: Any, index: Any, word: Any) -> None:
    builder.store(word, builder.bitcast(builder.gep(data, [index]), _I64.as_pointer()), align=1)


def _equal_mask(builder: Any, data: Any, index: Any, value: Any) -> Any:
    vector = ir.VectorType(_I8, 64)
    loaded = builder.load(builder.bitcast(builder.gep(data, [index]), vector.as_pointer()), align=1)
    first = builder.insert_element(vector(None), builder.trunc(value, _I8), _I32(0))
    repeated = builder.shuffle_vector(first, first, ir.VectorType(_I32, 64)(None))
    return builder.bitcast(builder.icmp_unsigned("==", loaded, repeated), _I64)


popcount: Callable[[int], int] = _instruction(types.int64)(_popcount)
trailing_zeros: Callable[[int], int] = _instruction(types.int64)(_trailing_zeros)
leading_zeros: Callable[[int], int] = _instruction(types.int64)(_leading_zeros)
#: Shifts zeros in from the left, by 0 to 63 bits.
shift_right: Callable[[int, int], int] = _instruction(types.int64)(_shift_right)
#: The upper half of the unsigned 128-bit product.
multiply_high: Callable[[int, int], int] = _instruction(types.int64)(_multiply_high)
#: Starts loading the element at a flat index into the cache. Any index is safe.
prefetch: Callable[[Any, int], None] = _instruction(types.void, arrays=1)(_prefetch)
#: The eight bytes at any offset, as a little-endian word.
load_word: Callable[[Bytes, int], int] = _instruction(types.int64, arrays=1, reach=8)(_load_word)
store_word: Callable[[Bytes, int, int], None] = _instruction(types.void, arrays=1, reach=8)(
    _store_word
)
#: Bit `i` tells whether the `i`-th of the 64 bytes at an offset equals the value.
equal_mask: Callable[[Bytes | Ints, int, int], int] = _instruction(types.int64, arrays=1, reach=64)(
    _equal_mask
)
#: Marks an index as not negative, which spares numba's test for indexing from the end.
unsigned: Callable[[int], int] = numba.uint64
