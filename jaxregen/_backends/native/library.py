"""Special functions that are called one lane at a time, in SciPy's compiled code or in C's."""

import ctypes
import functools

import numpy as np

from jaxregen._backends.native import scalars
from jaxregen._backends.native.code import Code, Scalar, Unsupported, constant
from jaxregen._ir.primitives import TABLE

_DOUBLE = np.dtype(np.float64)


@functools.cache
def _address(name: str, count: int) -> int:
    """That of the version for `count` doubles, which `cython_special` exports."""
    from scipy.special import cython_special

    signature = f"double ({'double, ' * count}int __pyx_skip_dispatch)".encode()
    fits = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_char_p)
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    for exported, capsule in vars(cython_special)["__pyx_capi__"].items():
        plain = exported.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        if plain == name and fits(("PyCapsule_IsValid", ctypes.pythonapi))(capsule, signature):
            return address(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    raise Unsupported(f"{name} from this release of SciPy")


def call(code: Code, name: str, *xs: Scalar) -> Scalar:
    scipy_name = TABLE[name].scipy
    special = bool(scipy_name)
    symbol = f"@scipy_{name}" if special else f"@{name}"
    if special:
        code.imports[symbol[1:]] = _address(scipy_name, len(xs))
    types = ", ".join(["double"] * len(xs) + ["i32"] * special)
    code.globals[symbol] = f"declare double {symbol}({types}) nounwind willreturn memory(none)"
    doubles = [scalars.convert(code, x, _DOUBLE) for x in xs]
    if name == "lgamma":  # At minus infinity JAX has infinity, and SciPy its negative.
        lowest = scalars.compare(code, "eq", doubles[0], constant(-np.inf, _DOUBLE))
        doubles = [scalars.select(code, lowest, constant(np.inf, _DOUBLE), doubles[0])]

    def one(lane: int) -> Scalar:
        arguments = [code.typed(code.lane(x, lane)) for x in doubles] + ["i32 0"] * special
        return Scalar(code.pure(f"call double {symbol}({', '.join(arguments)})"), _DOUBLE)

    result = code.joined(one) if any(x.wide for x in xs) else one(0)
    return scalars.convert(code, result, xs[0].dtype)
