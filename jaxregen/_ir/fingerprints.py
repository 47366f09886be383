"""Digests of a model's traced start and step, which tell an edited model from an unchanged one.

A value's digest is that of its operation, with the operation's settings and the digests of its
inputs. So no name of a function, class or module enters, nor the order of independent operations.
"""

import copy
import functools
import hashlib
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

from jaxregen._ir.program import Program

_PACKAGE = Path(__file__).parent.parent
_TRACERS = tuple(module.__path__[0] + os.sep for module in (jax, equinox))
# Settings of an operation that say what it is called or where it runs, and not what it computes.
_INCIDENTAL = re.compile("^name$|debug|sharding|mesh|layout")


class Fingerprint(NamedTuple):
    #: Of the source of jaxregen. It and the version of JAX decide how a model is traced.
    release: str
    jax: str
    whole: str
    #: Of the whole, less the values of its constants.
    form: str
    #: Of each part that is not written in jaxregen.
    own: list[str]
    #: Whether the step calls back into Python, where no trace can follow.
    opaque: bool

    def shows_edit(self, earlier: "Fingerprint") -> bool:
        """Whether the two differ in a way that a new release does not explain."""
        if self.whole == earlier.whole:
            return False
        if self.form == earlier.form:
            return True
        if self.jax != earlier.jax:
            return False
        # A release may call a user's methods in more places, or in fewer.
        now, then = set(self.own), set(earlier.own)
        return self.release == earlier.release or not (now <= then or then <= now)


def fingerprint(program: Program) -> Fingerprint:
    # A fresh trace, since the program's graphs do not say who wrote an operation.
    fresh = copy.copy(program)
    traced = jax.make_jaxpr(
        lambda values, state: (fresh._start(values), fresh._step(values, state))
    )
    closed, names = traced(program.values, program.state), repr(list(program.measures)).encode()
    exact = _Reader(numbers=True)
    whole, form = (digest([names, reader.function(closed)]) for reader in (exact, _Reader(False)))
    return Fingerprint(_release(), jax.__version__, whole, form, exact.own(closed), exact.opaque)


def flat_digest(program: Program) -> str:
    """What a checkpoint of format 1 has of the step. It sees nothing inside a branch or a loop."""
    graph = program.step
    ops = (f"{op.name}{op.inputs}".encode() for op in graph.ops)
    return digest([*ops, *(_array(value).tobytes() for value in graph.constants.values())])


def digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()


class _Reader:
    """Takes digests of jaxprs, with or without the `numbers` in them."""

    def __init__(self, numbers: bool) -> None:
        self._numbers, self._in_rule, self.opaque = numbers, False, False

    def function(self, closed: Any) -> bytes:
        jaxpr = getattr(closed, "jaxpr", closed)
        known = self._constants(closed)
        known |= {var: _join(str(i).encode(), _kind(var)) for i, var in enumerate(jaxpr.invars)}
        for equation in jaxpr.eqns:
            self._apply(equation, known)
        return _join(*(self._value(var, known) for var in jaxpr.outvars))

    def own(self, closed: ClosedJaxpr) -> list[str]:
        """The user's operations, and the results that they hand over to jaxregen.

        All values that come from jaxregen are taken to be alike.
        """
        known, found, handed = self._constants(closed), set[bytes](), list(closed.jaxpr.outvars)
        constants = set(known)
        for equation in closed.jaxpr.eqns:
            if _is_users(equation):
                found.add(self._apply(equation, known))
            else:
                handed += equation.invars
        results = {var for var in handed if not isinstance(var, Literal)} - constants
        found.update(_join(known[var]) for var in results & known.keys())
        return sorted(each[:12].decode() for each in found)

    def _constants(self, closed: Any) -> dict[Var, bytes]:
        variables = getattr(closed, "jaxpr", closed).constvars
        return dict(zip(variables, map(self._number, getattr(closed, "consts", ())), strict=False))

    def _apply(self, equation: JaxprEqn, known: dict[Var, bytes]) -> bytes:
        name = equation.primitive.name
        self.opaque |= name in ("pure_callback", "io_callback")
        settings = sorted(
            pair for pair in equation.params.items() if not _INCIDENTAL.search(pair[0])
        )
        parts = [name.encode(), self._setting(settings)]
        parts += [self._value(var, known) for var in equation.invars]
        if name == "custom_jvp_call" and not self._in_rule:
            parts.append(self._rule(equation))
        result = _join(*parts)
        known.update({var: result + str(i).encode() for i, var in enumerate(equation.outvars)})
        return result

    def _value(self, var: Var | Literal, known: dict[Var, bytes]) -> bytes:
        return self._number(var.val) if isinstance(var, Literal) else known.get(var, b"")

    def _number(self, value: ArrayLike) -> bytes:
        array = _array(value)
        return _join(f"{array.dtype}{array.shape}".encode(), array.tobytes() * self._numbers)

    def _setting(self, value: Any) -> bytes:
        if hasattr(value, "eqns"):
            return self.function(value)
        if isinstance(value, list | tuple):
            return _join(*map(self._setting, value))
        if isinstance(value, np.ndarray | jax.Array):
            return self._number(value)
        if callable(value) or hasattr(value, "call_wrapped"):
            return b""
        return re.sub("0x[0-9a-f]+", "", repr(value)).encode()

    def _rule(self, equation: Any) -> bytes:
        """The derivative that a function declares. It is traced only when it is asked for."""
        avals = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in equation.invars]
        places = range(equation.params.get("num_consts", 0), len(avals))
        moving = [place for place in places if jnp.issubdtype(avals[place].dtype, jnp.floating)]

        def derivative(arguments: Sequence[jax.Array], tangents: list[jax.Array]) -> object:
            def call(moved: list[jax.Array]) -> list[jax.Array]:
                given = dict(enumerate(arguments)) | dict(zip(moving, moved, strict=True))
                settings = equation.primitive.get_bind_params(equation.params)
                return equation.primitive.bind(*given.values(), **settings)

            return jax.jvp(call, ([arguments[place] for place in moving],), (tangents,))

        try:
            closed = jax.make_jaxpr(derivative)(avals, [avals[place] for place in moving])
        except Exception:  # A rule that fails is one that the run does not use.
            return b""
        self._in_rule = True  # A rule often calls its own function.
        result, self._in_rule = self.function(closed), False
        return result


def _join(*parts: bytes) -> bytes:
    return digest(parts).encode()


def _kind(var: Var | Literal) -> bytes:
    return f"{getattr(var.aval, 'dtype', '')}{getattr(var.aval, 'shape', '')}".encode()


def _array(value: ArrayLike) -> np.ndarray:
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value)


def _is_users(equation: JaxprEqn) -> bool:
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        if not frame.file_name.startswith(_TRACERS):
            return not Path(frame.file_name).is_relative_to(_PACKAGE)
    return False


@functools.cache
def _release() -> str:
    return digest(map(Path.read_bytes, sorted(_PACKAGE.rglob("*.py"))))
