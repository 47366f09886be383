"""Operations on single numbers, with JAX's meaning at NaN, overflow and division by 0."""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from jax.typing import DTypeLike

from jaxregen._backends.native.code import BOOL, INDEX, Code, Scalar, constant, element_type
from jaxregen._ir.analyses.ranges import Range, decided, range_of_type

_ARITHMETIC = {"add": "add", "add_any": "add", "sub": "sub", "mul": "mul"}
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}
_INTRINSICS = ("sqrt", "floor", "ceil")


def _aligned(code: Code, *xs: Scalar) -> list[Scalar]:
    wide = any(x.wide for x in xs)
    return [code.spread(x, wide) for x in xs]


def binary(
    code: Code, instruction: str, x: Scalar, y: Scalar, dtype: np.dtype | None = None
) -> Scalar:
    x, y = _aligned(code, x, y)
    text = code.pure(f"{instruction} {code.typed(x)}, {y.text}")
    return Scalar(text, x.dtype if dtype is None else dtype, x.wide)


def cast(code: Code, instruction: str, x: Scalar, dtype: DTypeLike) -> Scalar:
    text = code.pure(f"{instruction} {code.typed(x)} to {code.type(dtype, x.wide)}")
    return Scalar(text, np.dtype(dtype), x.wide)


def intrinsic(code: Code, name: str, x: Scalar, dtype: np.dtype | None = None) -> Scalar:
    """`dtype` is that of the result, where it is not that of `x`."""

    def suffix(dtype: np.dtype) -> str:
        own = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else element_type(dtype)
        return f".v{code.width}{own}" if x.wide else f".{own}"

    name = f"@llvm.{name}{'' if dtype is None else suffix(dtype)}{suffix(x.dtype)}"
    dtype = x.dtype if dtype is None else dtype
    result = code.type(dtype, x.wide)
    code.globals[name] = f"declare {result} {name}({code.type(x.dtype, x.wide)})"
    return Scalar(code.pure(f"call {result} {name}({code.typed(x)})"), dtype, x.wide)


def select(code: Code, condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    """Without the mark, LLVM may make a branch of it, which a simulation mispredicts."""
    blends = code.blends and yes.dtype == np.float64 and code.is_uniform(condition)
    if blends and not _is_extreme(code, condition, yes, no):
        return _blended(code, condition, yes, no)
    wide = condition.wide or yes.wide or no.wide
    parts = (condition, code.spread(yes, wide), code.spread(no, wide))
    text = code.pure(f"select {', '.join(map(code.typed, parts))}, !unpredictable !0")
    return Scalar(text, yes.dtype, wide)


def _is_extreme(code: Code, condition: Scalar, yes: Scalar, no: Scalar) -> bool:
    """Whether a select takes the less or the greater of two floats, which is one instruction."""
    pairs = itertools.product(("olt", "ogt"), ((yes, no), (no, yes)))
    return any(code.gives(f"fcmp {n} {code.typed(x)}, {y.text}", condition) for n, (x, y) in pairs)


def _blended(code: Code, condition: Scalar, yes: Scalar, no: Scalar) -> Scalar:
    """Without a conditional move for floats, LLVM would branch. It cannot see through an empty
    piece of assembly, so it leaves a mask that comes out of one as it is."""
    bits, zero = np.dtype(np.int64), constant(0.0, yes.dtype).text
    hidden = f'call i64 asm "", "=r,0"({code.typed(cast(code, "sext", condition, bits))})'
    mask = Scalar(code.pure(f"{hidden} nounwind willreturn memory(none)"), bits)
    masks = mask, binary(code, "xor", mask, constant(-1, bits))
    sides = [(x, own) for x, own in zip((yes, no), masks, strict=True) if x.text != zero]
    parts = [binary(code, "and", cast(code, "bitcast", x, bits), own) for x, own in sides]
    whole = functools.reduce(functools.partial(binary, code, "or"), parts or [constant(0, bits)])
    return cast(code, "bitcast", whole, yes.dtype)


def compare(code: Code, name: str, x: Scalar, y: Scalar) -> Scalar:
    if x.dtype.kind == "f":
        return binary(code, "fcmp une" if name == "ne" else f"fcmp o{name}", x, y, BOOL)
    first, second = code.range_of(x), code.range_of(y)
    assert first is not None and second is not None
    if (result := decided(name, first, second)) is not None:
        return code.spread(constant(result, BOOL), x.wide or y.wide)
    sign = "" if name in ("eq", "ne") else "s" if min(first.low, second.low) < 0 else "u"
    return binary(code, f"icmp {sign}{name}", x, y, BOOL)


def arithmetic(code: Code, name: str, x: Scalar, y: Scalar) -> Scalar:
    if x.dtype == BOOL:
        return binary(code, "and" if name == "mul" else "or", x, y)
    return binary(code, f"f{name} contract" if x.dtype.kind == "f" else name, x, y)


def extreme(code: Code, name: str, x: Scalar, y: Scalar) -> Scalar:
    """The `max` or `min`, which is NaN if either is."""
    if not y.text.startswith("%"):  # The test of a constant for NaN is then folded away.
        x, y = y, x
    if (first := code.range_of(x)) and (second := code.range_of(y)):
        for one, other, answer in ((first, second, x), (second, first, y)):
            if decided("ge" if name == "max" else "le", one, other):
                return code.spread(answer, x.wide or y.wide)
    best = select(code, compare(code, "gt" if name == "max" else "lt", x, y), x, y)
    return select(code, compare(code, "ne", x, x), x, best) if x.dtype.kind == "f" else best


def convert(code: Code, x: Scalar, dtype: DTypeLike) -> Scalar:
    result = _converted(code, x, np.dtype(dtype))
    known, widest = code.range_of(x), range_of_type(result.dtype)
    if known and widest and known.within(widest):
        code.note_range(result, known)
    return result


def _converted(code: Code, x: Scalar, dtype: np.dtype) -> Scalar:
    if dtype == BOOL and x.dtype != BOOL:
        return compare(code, "ne", x, constant(0, x.dtype))
    if element_type(dtype) == element_type(x.dtype):
        return _reinterpreted(x, dtype)
    if x.dtype == BOOL:
        return select(code, x, constant(1, dtype), constant(0, dtype))
    grows, signed = dtype.itemsize > x.dtype.itemsize, x.dtype.kind == "i"
    if x.dtype.kind == "f" and dtype.kind != "f":
        return intrinsic(code, "fptosi.sat" if dtype.kind == "i" else "fptoui.sat", x, dtype)
    if x.dtype.kind == "f":
        return cast(code, "fpext" if grows else "fptrunc", x, dtype)
    if dtype.kind == "f":
        return cast(code, "sitofp" if signed else "uitofp", x, dtype)
    signed = signed and (known := code.range_of(x)) is not None and known.low < 0
    return cast(code, "trunc" if not grows else "sext" if signed else "zext", x, dtype)


def _reinterpreted(x: Scalar, dtype: np.dtype) -> Scalar:
    """The same bits, with or without a sign. A constant's text is always its value."""
    if x.text.lstrip("-").isdigit():
        return constant(np.array(int(x.text), x.dtype), dtype)
    return x._replace(dtype=dtype)


def clamped_index(code: Code, x: Scalar, most: int) -> tuple[Scalar, Scalar]:
    """`x` as an index from 0 to `most`, and whether it was one already."""
    x = convert(code, x, np.uint64 if x.dtype.kind == "u" else INDEX)
    inside = compare(code, "le", convert(code, x, np.uint64), constant(most, np.uint64))
    known, raised = code.range_of(x), extreme(code, "max", x, constant(0, x.dtype))
    assert known is not None
    code.note_range(raised, Range(max(known.low, 0), max(known.high, 0)))
    return _reinterpreted(extreme(code, "min", raised, constant(most, x.dtype)), INDEX), inside


def any_lane(code: Code, x: Scalar) -> Scalar:
    if not x.wide:
        return x
    bits = code.pure(f"bitcast {code.typed(x)} to i{code.width}")
    return Scalar(code.pure(f"icmp ne i{code.width} {bits}, 0"), BOOL)


def _divide(code: Code, name: str, x: Scalar, y: Scalar) -> Scalar:
    """The processor would trap where an integer is divided by 0, or the least one by -1."""
    if x.dtype.kind == "f":
        return binary(code, f"f{name}", x, y)
    zero, one, ones = (constant(number, x.dtype) for number in (0, 1, -1))
    unsafe = by_zero = compare(code, "eq", y, zero)
    if x.dtype.kind == "i":
        least = compare(code, "eq", x, constant(np.iinfo(x.dtype).min, x.dtype))
        unsafe = binary(
            code, "or", unsafe, binary(code, "and", least, compare(code, "eq", y, ones))
        )
    sign = "s" if x.dtype.kind == "i" else "u"
    result = binary(code, f"{sign}{name}", x, select(code, unsafe, one, y))
    return select(code, by_zero, ones if name == "div" else x, result)


def _shift(code: Code, instruction: str, x: Scalar, y: Scalar) -> Scalar:
    bits = constant(8 * x.dtype.itemsize - 1, x.dtype)
    fits = binary(code, "icmp ule", y, bits, BOOL)
    shifted = binary(code, instruction, x, select(code, fits, y, bits))
    return shifted if instruction == "ashr" else select(code, fits, shifted, constant(0, x.dtype))


def _negative(code: Code, x: Scalar) -> Scalar:
    if x.dtype.kind == "f":
        return x._replace(text=code.pure(f"fneg {code.typed(x)}"))
    return binary(code, "sub", constant(0, x.dtype), x)


def _absolute(code: Code, x: Scalar) -> Scalar:
    if x.dtype.kind == "f":
        return intrinsic(code, "fabs", x)
    return select(code, compare(code, "lt", x, constant(0, x.dtype)), _negative(code, x), x)


def _select_n(code: Code, which: Scalar, *cases: Scalar) -> Scalar:
    result = cases[0]
    for place, case in enumerate(cases[1:], 1):
        chosen = (
            which
            if which.dtype == BOOL
            else compare(code, "ge", which, constant(place, which.dtype))
        )
        result = select(code, chosen, case, result)
    return result


def _round(code: Code, x: Scalar, rounding_method: int) -> Scalar:
    return intrinsic(code, "roundeven" if int(rounding_method) else "round", x)


def _named(rule: Callable[..., Scalar], name: str) -> Callable[..., Scalar]:
    return lambda code, *xs, **_: rule(code, name, *xs)


def _plain(rule: Callable[..., Scalar]) -> Callable[..., Scalar]:
    return lambda code, *xs, **_: rule(code, *xs)


#: By primitive: a function of the code, the operands, and the parameters by name.
RULES: dict[str, Callable[..., Scalar]] = {
    **{name: _named(arithmetic, own) for name, own in _ARITHMETIC.items()},
    **{name: _named(compare, name) for name in _COMPARISONS},
    **{name: _named(_shift, own) for name, own in _SHIFTS.items()},
    **{name: _named(intrinsic, name) for name in _INTRINSICS},
    **{name: _named(binary, name) for name in ("and", "or", "xor")},
    **{name: _named(extreme, name) for name in ("max", "min")},
    **{name: _named(_divide, name) for name in ("div", "rem")},
    "neg": _plain(_negative),
    "abs": _plain(_absolute),
    "select_n": _select_n,
    "round": _round,
    "not": lambda code, x: binary(code, "xor", x, constant(-1, x.dtype)),
    "convert_element_type": lambda code, x, new_dtype, **_: convert(code, x, new_dtype),
    "bitcast_convert_type": lambda code, x, new_dtype: cast(code, "bitcast", x, new_dtype),
}


def total(code: Code, terms: list[Scalar | int]) -> Scalar | int:
    """A sum of indices, whose known part is folded."""
    known = sum(int(term) for term in terms if not isinstance(term, Scalar))
    unknown = [term for term in terms if isinstance(term, Scalar)]
    if not unknown:
        return known
    unknown += [constant(known, INDEX)] * bool(known)
    return functools.reduce(functools.partial(binary, code, "add nsw"), unknown)


def times(code: Code, index: Scalar | int, factor: int) -> Scalar | int:
    if not isinstance(index, Scalar):
        return int(index * factor)
    return index if factor == 1 else binary(code, "mul nsw", index, constant(factor, INDEX))
