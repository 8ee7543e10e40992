"""The derivative of a code: that of least squares on its support, which stays fixed."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jsp._quadratic import coding
from jsp._utils.numerics import matmul


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def codes(
    dictionary: Array,
    signals: Array,
    observed: Array | None,
    tol: Array,
    plan: coding.Plan,
) -> Array:
    return coding.encode(dictionary, signals, observed, tol, plan)


@codes.defjvp
def _codes_jvp(plan: coding.Plan, primals: Any, tangents: Any) -> tuple[Array, Array]:
    dictionary, signals, observed, tol = primals
    found = codes(dictionary, signals, observed, tol, plan)
    seen = jnp.ones(signals.shape, bool) if observed is None else observed
    # Reverse mode then keeps no signal's atoms, whose size is s times the signals'.
    change = jax.checkpoint(functools.partial(_change, plan.s, dictionary, tangents[0]))
    columns = found.T, signals.T, tangents[1].T, seen.T
    return found, lax.map(lambda each: change(*each), columns, batch_size=plan.lanes).T


def _change(
    s: int, D: Array, dD: Array, code: Array, y: Array, dy: Array, seen: Array
) -> Array:
    """(AᴴA)⁻¹ (dAᴴ r + Aᴴ (dy − dA x)), for the support's atoms A and residual r."""
    # A code of NaN must not spoil the derivative by the dictionary, which all share.
    seen &= jnp.isfinite(code).all()
    code = jnp.where(seen.any(), code, 0)
    support = lax.top_k((code != 0).astype(jnp.int32), s)[1]
    x, y, dy = code[support], *(jnp.where(seen, a, 0).astype(D.dtype) for a in (y, dy))
    A, dA = (
        jnp.where(seen[:, None] & (x != 0)[None], a[:, support], 0) for a in (D, dD)
    )
    # A spare slot gets a column of its own below the atoms, which keeps R regular.
    Q, R = jnp.linalg.qr(jnp.vstack([A, jnp.diag(x == 0).astype(A.dtype)]))
    turned = solve_triangular(R, matmul(y - matmul(A, x), dA.conj()), trans="C")
    moved = matmul(dy - matmul(dA, x), Q[: len(A)].conj())
    return jnp.zeros_like(code).at[support].add(solve_triangular(R, turned + moved))
