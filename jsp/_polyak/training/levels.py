"""The s of a training loop: a count, or a schedule of counts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._polyak.calls.functions import traced_method
from jsp._polyak.method import Method
from jsp._polyak.thresholds import Threshold
from jsp._utils import checks
from jsp._utils.trees import Packing, PyTree
from jsp.steps import StepRule
from jsp.structures import Structure
from jsp.structures._binding import bind, check_level

_LATE = 2**30  # By this step, any schedule has ended.


class Levels:
    """A constant s is checked at once, and a schedule when the parameters are known."""

    def __init__(self, s: Any, structure: Structure | None) -> None:
        self._s, self._structure = s, structure
        if not callable(s):
            _refuse_fractions([s] * isinstance(s, Array))
            self._s = check_level(structure, _rounded(s))

    def check(self, params: PyTree) -> None:
        if Packing.of(params).size:
            bind(self._structure, params).level(
                "s", 0 if callable(self._s) else self._s
            )
        if callable(self._s):
            with jax.ensure_compile_time_eval():
                first = self._s(jnp.int32(0))
                if _may_be_share(first):
                    _refuse_fractions([first, self._s(jnp.int32(_LATE))])

    def method(
        self, operator: Threshold, rule: StepRule | None, params: PyTree, count: Array
    ) -> tuple[Method, Array]:
        """The method bound to these parameters, and s after `count` steps."""
        s = _rounded(jnp.asarray(self._s(count))) if callable(self._s) else self._s
        layout, packing = bind(self._structure, params), Packing.of(params)
        level = layout.level("s", s)
        flat = jax.ShapeDtypeStruct((packing.size,), packing.dtype)
        return traced_method(operator, rule, layout, flat, level), level


def _may_be_share(value: Any) -> bool:
    is_float = jnp.issubdtype(jnp.asarray(value).dtype, jnp.floating)
    return is_float and not checks.is_traced(value) and np.max(np.asarray(value)) <= 1


def _refuse_fractions(values: list[Any]) -> None:
    """Rounding would take a share of the parameters for none of them, or for one."""
    if all(map(_may_be_share, values)):
        for value in (float(v) for each in values for v in np.ravel(each)):
            if 0 < value < 1:
                raise ValueError(
                    f"s is a count of the units kept, not a share of them, got "
                    f"{value:g}: multiply it by their number"
                )


def _rounded(s: Any) -> Any:
    """`s` as an integer, since schedules and `inject_hyperparams` give floats.

    Where one float stands for several integers, as in bfloat16, take the least.
    """
    if not (isinstance(s, Array) and jnp.issubdtype(s.dtype, jnp.floating)):
        return s
    below = jnp.nextafter(s, jnp.zeros_like(s)).astype(jnp.float32)
    s = s.astype(jnp.float32)
    least = jnp.where(jnp.isinf(s), below, jnp.ceil(below + (s - below) / 2))
    return jnp.where(s - below > 1, least, jnp.round(s)).astype(jnp.int32)
