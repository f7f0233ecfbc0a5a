"""Eight objects at a time: a number that fills one vector register, for use inside kernels.

Arithmetic on `Lanes` reads like arithmetic on floats and mixes with them, but always compiles to
vector instructions, which loops left to the compiler's vectoriser often do not. On a narrower
processor LLVM splits each operation. No operation lets one lane affect another's value.

`Rows` is a bare pointer to consecutive `Lanes`: ``rows[i]`` is one of them, ``rows[i, lane]`` a
float, and ``rows[i:]`` the rows from i on. Nothing is checked and no references are counted.

`Singles` are lanes of single precision, at twice the speed. They only add, subtract and multiply.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from skyledger.compiled import kernel
from skyledger.model.arrays import Floats

WIDTH = 8

# To a type checker they are what they read like.
Lanes: TypeAlias = float
Singles: TypeAlias = float
Mask: TypeAlias = bool
Rows: TypeAlias = Floats

_ONLY_COMPILED = "lanes exist only inside compiled kernels"


def spread(value: float) -> Lanes:
    """The same number in every lane."""
    raise TypeError(_ONLY_COMPILED)


def where(mask: Mask, chosen: Lanes, otherwise: Lanes) -> Lanes:
    """Choose lane by lane. Comparisons give masks, which combine with ``&``, ``|`` and ``~``."""
    raise TypeError(_ONLY_COMPILED)


def any_lane(mask: Mask) -> bool:
    raise TypeError(_ONLY_COMPILED)


def new_rows(count: int) -> Rows:
    """A constant number of rows, not initialised, that last until the calling kernel returns."""
    raise TypeError(_ONLY_COMPILED)


def single(value: Lanes) -> Singles:
    """Lanes rounded to single precision, or such a number in every lane."""
    raise TypeError(_ONLY_COMPILED)


def double(value: Singles) -> Lanes:
    raise TypeError(_ONLY_COMPILED)


def new_single_rows(count: int) -> Rows:
    """Like `new_rows`, for `Singles`. They can only be indexed by row."""
    raise TypeError(_ONLY_COMPILED)


def rows_of(array: Floats) -> Rows:
    """The memory of a contiguous array, which must outlive the rows."""
    raise TypeError(_ONLY_COMPILED)


class _NamedType(types.Type):  # type: ignore[misc]
    """The compiler's name for lanes, masks or rows."""


_lanes, _mask, _rows = _NamedType("Lanes"), _NamedType("Mask"), _NamedType("Rows")
_singles, _single_rows = _NamedType("Singles"), _NamedType("SingleRows")
_VECTOR, _BITS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(1), WIDTH)
_POINTER, _DOUBLES = _VECTOR.as_pointer(), ir.DoubleType().as_pointer()
_SINGLES = ir.VectorType(ir.FloatType(), WIDTH)
_LAYOUTS = {_lanes: _VECTOR, _mask: _BITS, _rows: _POINTER}
_LAYOUTS |= {_singles: _SINGLES, _single_rows: _SINGLES.as_pointer()}
register_model(_NamedType)(lambda owner, kind: models.PrimitiveModel(owner, kind, _LAYOUTS[kind]))


def _define(function: Any, kinds: tuple[Any, ...], result: Any, emit: Callable[..., Any]) -> None:
    """Compile a call with arguments of these kinds to ``emit(builder, *arguments)``.

    A plain number that stands where `types.Number` is asked for arrives spread over all lanes.
    """

    def typer(first: Any, second: Any = None, third: Any = None) -> Any:
        given = [kind for kind in (first, second, third) if kind is not None]
        pairs = zip(given, kinds, strict=False)
        fits = all(isinstance(a, b) if isinstance(b, type) else a == b for a, b in pairs)
        return result if fits and len(given) == len(kinds) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def prepare(value: Any, given: Any, kind: Any) -> Any:
            if kind is types.Number:
                return _everywhere(builder, context.cast(builder, value, given, types.float64))
            if kind is types.Array:
                return context.make_array(given)(context, builder, value).data
            return given.literal_value if kind is types.IntegerLiteral else value

        value = emit(builder, *map(prepare, arguments, signature.args, kinds))
        return context.get_dummy_value() if result is types.none else value

    type_callable(function)(lambda _: typer)
    lower_builtin(function, *kinds)(generate)


def _define_mixed(function: Any, result: Any, emit: Callable[..., Any]) -> None:
    for kinds in (_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes):
        _define(function, kinds, result, emit)


def _everywhere(builder: Any, number: Any) -> Any:
    blank, index = ir.VectorType(number.type, WIDTH)(None), ir.IntType(32)
    first = builder.insert_element(blank, number, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, WIDTH)(None))


def _call(builder: Any, name: str, value: Any) -> Any:
    kind, full_name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v{WIDTH}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [value])


def _remainder(builder: Any, a: Any, b: Any) -> Any:
    return builder.fsub(a, builder.fmul(b, _call(builder, "floor", builder.fdiv(a, b))))


def _any_lane(builder: Any, mask: Any) -> Any:
    bits = builder.bitcast(mask, ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _allocate(row: Any, builder: Any, count: int) -> Any:
    return builder.bitcast(cgutils.alloca_once(builder, ir.ArrayType(row, count)), row.as_pointer())


def _load(builder: Any, rows: Any, row: Any) -> Any:
    return builder.load(builder.gep(rows, [row]), align=8)


def _store(builder: Any, rows: Any, row: Any, value: Any) -> Any:
    return builder.store(value, builder.gep(rows, [row]), align=8)


def _cell(builder: Any, rows: Any, index: Any) -> Any:
    row, lane = cgutils.unpack_tuple(builder, index)
    return builder.gep(builder.bitcast(builder.gep(rows, [row]), _DOUBLES), [lane])


_Builder = ir.IRBuilder

for _name, _emit in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):
    _define_mixed(getattr(operator, _name), _lanes, getattr(_Builder, _emit))
    _define_mixed(getattr(operator, f"i{_name}"), _lanes, getattr(_Builder, _emit))
_define_mixed(operator.mod, _lanes, _remainder)
_define_mixed(operator.lt, _mask, lambda b, x, y: b.fcmp_ordered("<", x, y))
_define_mixed(operator.gt, _mask, lambda b, x, y: b.fcmp_ordered(">", x, y))
_define(operator.neg, (_lanes,), _lanes, _Builder.fneg)
_define(abs, (_lanes,), _lanes, lambda b, x: _call(b, "fabs", x))
_define(math.sqrt, (_lanes,), _lanes, lambda b, x: _call(b, "sqrt", x))
_define(operator.and_, (_mask, _mask), _mask, _Builder.and_)
_define(operator.or_, (_mask, _mask), _mask, _Builder.or_)
_define(operator.invert, (_mask,), _mask, _Builder.not_)
_define(spread, (types.Number,), _lanes, lambda _, x: x)
for _chosen in _lanes, types.Number:
    for _otherwise in _lanes, types.Number:
        _define(where, (_mask, _chosen, _otherwise), _lanes, _Builder.select)
_define(any_lane, (_mask,), types.boolean, _any_lane)

_define(new_rows, (types.IntegerLiteral,), _rows, partial(_allocate, _VECTOR))
_define(rows_of, (types.Array,), _rows, lambda b, data: b.bitcast(data, _POINTER))
_get, _set = operator.getitem, operator.setitem
_define(_get, (_rows, types.Integer), _lanes, _load)
_define(_get, (_rows, types.BaseTuple), types.float64, lambda b, r, i: b.load(_cell(b, r, i)))
_define(_get, (_rows, types.SliceType), _rows, lambda b, r, i: b.gep(r, [b.extract_value(i, 0)]))
for _value in _lanes, types.Number:
    _define(_set, (_rows, types.Integer, _value), types.none, _store)
_define(
    _set,
    (_rows, types.BaseTuple, types.float64),
    types.none,
    lambda b, r, i, x: b.store(x, _cell(b, r, i)),
)

for _name, _emit in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"):
    _define(getattr(operator, _name), (_singles, _singles), _singles, getattr(_Builder, _emit))
_define(single, (_lanes,), _singles, lambda b, x: b.fptrunc(x, _SINGLES))
_define(single, (types.float32,), _singles, _everywhere)
_define(double, (_singles,), _lanes, lambda b, x: b.fpext(x, _VECTOR))
_define(new_single_rows, (types.IntegerLiteral,), _single_rows, partial(_allocate, _SINGLES))
_define(_get, (_single_rows, types.Integer), _singles, _load)
_define(_set, (_single_rows, types.Integer, _singles), types.none, _store)


@kernel
def polynomial(coefficients: Rows, count: int, x: Lanes) -> Lanes:
    """By Horner's rule, highest power first."""
    value = coefficients[0]
    for i in range(1, count):
        value = value * x + coefficients[i]
    return value  # type: ignore[no-any-return]


@kernel
def exponential(x: Lanes) -> Lanes:
    """Good to 1e-9 for |x| < 45: the series at x/1024, squared ten times."""
    x = x * (1 / 1024)
    value = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    for _ in range(10):
        value = value * value
    return value


@kernel
def cosine_and_sine(turns: Lanes) -> tuple[Lanes, Lanes]:
    """Good to 1e-11: the series at an eighth of the angle, doubled three times."""
    x = ((turns + 0.5) % 1.0 - 0.5) * (math.pi / 4)
    s = x * x
    cosine = 1 + s * (-1 / 2 + s * (1 / 24 + s * (-1 / 720 + s * (1 / 40320 - s * (1 / 3628800)))))
    sine = x * (1 + s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * (1 / 362880)))))
    for _ in range(3):
        cosine, sine = cosine * cosine - sine * sine, 2.0 * sine * cosine
    return cosine, sine
