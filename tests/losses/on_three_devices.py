"""Run by `test_sharded.py`, in a process that has three devices."""

import jax
import numpy as np
import pytest
from problems import N, assert_close, refit, regression

import jsp
from jsp import losses

X, Y, _ = regression(noise=1)  # Three divides neither its rows nor its columns.
RANKS = np.argsort(np.argsort(Y))
LOSSES = {
    "cox": lambda X: losses.cox(X, RANKS // 4, RANKS % 3 > 0),
    "entry": lambda X: losses.cox(X, RANKS // 4, RANKS % 3 > 0, entry=RANKS // 5 - 9),
    "ordinal": lambda X: losses.ordinal(X, RANKS // 50),
    "custom": lambda X: losses.custom(X, lambda eta: (eta - Y).var(), ridge=0.1),
}


def placed(axis):
    mesh = jax.make_mesh((3,), ("devices",))
    return jsp.sharding.place(X + 50, mesh, **{axis: "devices"})


@pytest.mark.parametrize(
    ("name", "axis"),
    [("cox", "rows"), ("entry", "rows"), ("ordinal", "features"), ("custom", "rows")],
)
def test_padding_never_reaches_a_loss_that_couples_rows(name, axis):
    loss, whole = LOSSES[name](placed(axis)), LOSSES[name](X + 50)
    assert N % 3
    if name == "custom":
        ours, expected = refit(loss, 3), refit(whole, 3)
    else:
        ours, expected = (
            jsp.solve(f, f.zeros(), 3, 0.0, max_steps=5) for f in (loss, whole)
        )
    assert_close(ours.value, expected.value, rtol=1e-3)
    assert_close(jax.jit(loss.__call__)(ours.theta), ours.value, rtol=1e-3)
    assert_close(*(jax.tree.leaves(s.theta)[0] for s in (ours, expected)), atol=1e-2)
