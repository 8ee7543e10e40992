"""A cached property that holds no lock while it is computed."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class cached(functools.cached_property[T]):
    """`functools.cached_property` as it is from Python 3.12.

    In 3.11 all instances share one lock. A fit that waited for a shared pass inside
    such a property would block the other fits for ever.
    """

    def __init__(self, function: Callable[[Any], T]) -> None:
        super().__init__(function)
        vars(self)["lock"] = contextlib.nullcontext()
