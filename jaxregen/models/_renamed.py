"""Keeps the former name of a method's argument working."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


def renamed(**former_names: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """With `@renamed(old="new")`, a call may give the argument `new` as `old=`."""

    def decorate(method: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(method)
        def accepting(*args: P.args, **kwargs: P.kwargs) -> R:
            for old, new in former_names.items():
                if old in kwargs and new in kwargs:
                    raise TypeError(f"{method.__qualname__}() takes {new} or {old}, not both.")
                if old in kwargs:
                    kwargs[new] = kwargs.pop(old)
            return method(*args, **kwargs)

        vars(accepting)["former_names"] = former_names
        return accepting

    return decorate
