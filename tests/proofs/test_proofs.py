"""Proofs against exhaustive search, which shares no code with them."""

import itertools
import math
import time
from typing import NamedTuple

import numpy as np
import pytest
from scipy import optimize, sparse, special

import jsp
from jsp import losses, structures
from jsp._fitting.from_loss import LossProblem
from jsp._search import proof
from jsp._search.proof import bounders, space, tree
from jsp._search.proof.nodes import Nodes, objects
from jsp._search.proof.queue import Queue

pytestmark = pytest.mark.usefixtures("x64")


class Small(NamedTuple):
    family: str
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    ridge: float
    intercept: bool
    labels: np.ndarray
    free: np.ndarray
    box: tuple
    s: int

    def arguments(self):
        loss = getattr(losses, self.family)(
            self.X,
            self.y,
            weights=self.weights,
            ridge=self.ridge,
            intercept=self.intercept,
        )
        lower, upper = self.box
        return loss, structures.groups(self.labels, self.free, lower=lower, upper=upper)


def draw(seed, family):
    """Correlated, duplicated or badly scaled columns, or ties, under mixed options."""
    rng = np.random.default_rng(seed)
    squared = family == "squared"
    d = rng.integers(7, 11 if squared else 9)
    n = rng.choice([7, 15, 40]) if squared else 80
    X = rng.normal(size=(n, d)) + rng.choice([0, 1, 4]) * rng.normal(size=(n, 1))
    X /= X.std(axis=0)
    eta = X @ (rng.normal(size=d) * (rng.random(d) < 0.5))
    y = eta + rng.choice([0.1, 2]) * rng.normal(size=n) + 1
    if not squared:
        y = (rng.random(n) < special.expit(eta / (1 + eta.std()))).astype(float)
    weights = rng.integers(1, 4, n) * (np.arange(n) > 0) if seed % 3 else np.ones(n)
    if seed % 5 == 1:
        X[:, 1], X[:, 4] = X[:, 0], -2 * X[:, 3]
    elif seed % 5 == 2:
        X *= 10.0 ** rng.integers(-4, 5, d)
    elif seed % 5 == 3:  # A symmetry of the rows exchanges pairs of columns.
        half = X[:, : d // 2 * 2]
        X = np.vstack([half, half[:, np.arange(d // 2 * 2) ^ 1]])
        y, weights, d = np.tile(y, 2), np.tile(weights, 2), d // 2 * 2
    labels = np.arange(d) if rng.random() < 0.7 else rng.permutation(d) * 3 // 4
    boxes = [(-np.inf, np.inf)] * 3 + [(0, np.inf), (-0.3, 0.6)]
    return Small(
        family,
        X,
        y,
        weights,
        rng.choice([0, 0, 1e-3, 0.1, 1]),
        bool(rng.integers(2)),
        labels,
        (np.arange(d) == 2) & (rng.random() < 0.3),
        boxes[rng.integers(5)],
        int(rng.integers(1, 5)),
    )


def least_loss(case, columns):
    shares, X = case.weights / case.weights.sum(), case.X[:, columns]
    norms = np.sqrt(shares @ X**2)
    X, ridges, box = X / norms, case.ridge / norms**2, np.outer(case.box, norms)
    if case.intercept:
        X, ridges = np.column_stack([X, np.ones(len(X))]), np.append(ridges, 0)
        box = np.column_stack([box, [-np.inf, np.inf]])
    scales = np.sqrt(1 + ridges)
    X, ridges, box = X / scales, ridges / scales**2, box * scales
    if case.family == "squared":
        A = np.vstack([X * np.sqrt(shares)[:, None], np.diag(np.sqrt(ridges))])
        b = np.append(case.y * np.sqrt(shares), 0 * ridges)
        if np.isinf(box).all():
            return np.sum((A @ np.linalg.lstsq(A, b, 1e-12)[0] - b) ** 2) / 2
        A, b = np.vstack([A, 1e-8 * np.eye(len(ridges))]), np.append(b, 0 * ridges)
        return optimize.lsq_linear(A, b, box, "bvls", tol=1e-14).cost

    def loss(z):
        eta = X @ z
        value = shares @ (np.logaddexp(0, eta) - case.y * eta) + ridges @ z**2 / 2
        return value, (shares * (special.expit(eta) - case.y)) @ X + ridges * z

    tight = {"ftol": 1e-15, "gtol": 1e-10}
    return optimize.minimize(
        loss, 0 * ridges, jac=True, bounds=box.T, options=tight
    ).fun


def exhaustive(case):
    """The losses of all subsets, in order."""
    subsets = itertools.combinations(np.unique(case.labels[~case.free]), case.s)
    return sorted(
        least_loss(case, case.free | np.isin(case.labels, g)) for g in subsets
    )


def from_nothing(loss, structure, s, count=1, **limits):
    """The values and bounds when the tree starts from the empty subset."""
    posed = LossProblem(loss, structure)
    problem, limits = posed.problem, proof.Limits(**{"gap": 0.0, **limits})
    found = proof.prove(problem, s, problem.null, limits, count).best
    values = np.array([posed.published(each.fit).value for each in found])
    gaps = [posed.weight * (each.fit.loss - each.lower) for each in found]
    return values, values - gaps


@pytest.fixture
def bounds_only(monkeypatch):
    """No guesses and no plain enumeration, so that the bounds find the optimum."""
    monkeypatch.setattr(tree._Tree, "_round", lambda *arguments: None)
    monkeypatch.setattr(bounders, "_TRIVIAL", 0)

    def prefer_dual(wanted):
        monkeypatch.setattr(bounders, "_DUAL_PAYS", 1e6 if wanted else 1e-6)

    return prefer_dual


def stop_after(monkeypatch, ticks, error=KeyboardInterrupt):
    counter = itertools.count()

    def tick(self):
        if next(counter) >= ticks:
            raise error

    monkeypatch.setattr(tree._Tree, "_tick", tick)


BLOCKS = [("squared", range(i, i + 30)) for i in range(0, 240, 30)]
BLOCKS += [("logistic", range(i, i + 15)) for i in range(0, 45, 15)]


@pytest.mark.parametrize(("family", "seeds"), BLOCKS, ids=str)
def test_the_optimum_is_found_and_never_passed(family, seeds, bounds_only, monkeypatch):
    for seed in seeds:
        case = draw(seed, family)
        (loss, structure), least = case.arguments(), exhaustive(case)[0]
        same = pytest.approx(least, rel=1e-7, abs=1e-9), seed
        bounds_only(seed % 2)
        (value,), (lower,) = from_nothing(loss, structure, case.s)
        assert (value, seed) == same
        assert (lower, seed) == same
        assert lower <= least + 1e-15, seed
        with monkeypatch.context() as patch:
            stop_after(patch, 1 + seed % 11)
            assert from_nothing(loss, structure, case.s)[1][0] <= least + 1e-15, seed


@pytest.mark.parametrize("seed", range(0, 100, 5))
def test_the_alternatives_are_the_best_in_order(seed):
    case = draw(1000 + seed + seed % 2 * 3, "squared")._replace(box=(-np.inf, np.inf))
    case = case._replace(ridge=case.ridge + 0.01 * (len(case.y) < 15))
    (loss, structure), wanted = case.arguments(), exhaustive(case)[:5]
    best = jsp.best_subset(
        loss, case.s, structure=structure, prove=True, n_best=5, gap=0
    )
    ranked = best.alternatives
    np.testing.assert_allclose([each.value for each in ranked], wanted, rtol=1e-8)
    assert all(each.optimal for each in ranked)
    assert all(each.lower_bound <= w for each, w in zip(ranked, wanted, strict=True))
    assert len({tuple(each.support) for each in ranked}) == len(wanted)
    assert (best.value, best.optimal) == (ranked[0].value, True)


rng = np.random.default_rng(0)
X = rng.normal(size=(60, 7)) + rng.normal(size=(60, 1))
ETA = (X[:, 0] - X[:, 4] + X[:, 5] / 2) / 2
Y, COUNTS = ETA + rng.normal(size=60), rng.poisson(np.exp(ETA))
TABLE, LEVELS = (
    np.column_stack([Y, X[:, 2] + rng.normal(size=60)]),
    np.digitize(Y, [-1, 1]),
)
TIMES = np.ceil(9 * rng.exponential(np.exp(-ETA)))
ROWS = structures.rows()
OTHERS = {
    "sparse": (
        lambda X, **k: losses.squared(sparse.csc_array(X), Y, intercept=True, **k),
        None,
    ),
    "poisson": (
        lambda X, **k: losses.poisson(X, COUNTS, offset=Y / 9, intercept=True, **k),
        None,
    ),
    "gamma": (lambda X, **k: losses.gamma(X, np.exp(Y), intercept=True, **k), None),
    "tweedie": (lambda X, **k: losses.tweedie(X, COUNTS, intercept=True, **k), None),
    "negative binomial": (
        lambda X, **k: losses.negative_binomial(X, COUNTS, 0.5, **k),
        None,
    ),
    "huber": (lambda X, **k: losses.huber(X, Y, intercept=True, **k), None),
    "cox": (lambda X, **k: losses.cox(X, TIMES, Y < 1, **k), None),
    "late entry": (
        lambda X, **k: losses.cox(X, TIMES, Y < 1, entry=TIMES // 3, **k),
        None,
    ),
    "ordinal": (lambda X, **k: losses.ordinal(X, LEVELS, **k), None),
    "multinomial": (
        lambda X, **k: losses.multinomial(X, LEVELS, intercept=True, **k),
        ROWS,
    ),
    "rows": (lambda X, **k: losses.squared(X, TABLE, intercept=True, **k), ROWS),
}


@pytest.mark.parametrize("ridge", [0.0, 0.1])
@pytest.mark.parametrize("name", OTHERS)
def test_other_losses(name, ridge, bounds_only):
    make, structure = OTHERS[name]
    least = min(
        jsp.best_subset(make(X[:, pair], ridge=ridge), 2, structure=structure).value
        for pair in itertools.combinations(range(7), 2)
    )
    bounds_only(ridge)
    (value,), (lower,) = from_nothing(make(X, ridge=ridge), structure, 2)
    assert least - 1e-8 <= lower <= least == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("ridge", [0.0, 0.1])
def test_entries_of_several_outputs(ridge, intercept, bounds_only):
    def alone(y, s):
        case = Small(
            "squared",
            X,
            y,
            np.ones(60),
            ridge,
            intercept,
            np.arange(7),
            X[0] > 99,
            (-np.inf, np.inf),
            s,
        )
        return exhaustive(case)[0]

    least = min(alone(TABLE[:, 0], s) + alone(TABLE[:, 1], 3 - s) for s in range(4))
    bounds_only(ridge)
    loss = losses.squared(X, TABLE, ridge=ridge, intercept=intercept)
    (value,), (lower,) = from_nothing(loss, None, 3)
    assert least - 1e-8 <= lower <= least == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize("family", ["squared", "logistic"])
def test_a_signal_in_the_difference_of_near_copies_is_not_missed(family):
    near = np.column_stack([X, X[:, 3] + 1e-8 * TABLE[:, 1]])
    y = TABLE[:, 1] + ETA
    y = y if family == "squared" else y + 2 * Y > 0
    make = getattr(losses, family)
    plain = jsp.best_subset(make(np.column_stack([X[:, 3], TABLE[:, 1]]), y), 2)
    best = jsp.best_subset(make(near, y), 2, prove=True, n_best=28)
    pair = next(each for each in best.alternatives if each.support.tolist() == [3, 7])
    assert pair.value == pytest.approx(plain.value, rel=1e-6)
    assert best.lower_bound <= plain.value


def hard(ridge, n=50, d=300):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n, d)) + rng.normal(size=(n, 1))
    return losses.squared(X, X[:, :4].sum(axis=1) + rng.normal(size=n), ridge=ridge)


def test_the_bound_rises_to_the_optimum_and_ctrl_c_keeps_it(monkeypatch):
    whole, bounds = jsp.best_subset(hard(1.0), 4, prove=True, effort=0), []
    assert whole.optimal
    assert whole.nodes < math.comb(300, 4) / 1e4
    for ticks in 0, 8, 16:
        stop_after(monkeypatch, ticks)
        cut = jsp.best_subset(hard(1.0), 4, prove=True, effort=0)
        assert not cut.optimal
        assert cut.gap == pytest.approx(1 - cut.lower_bound / cut.value)
        bounds.append(cut.lower_bound)
    assert bounds[0] < bounds[1] <= bounds[2] < whole.value


def test_the_time_limit_ends_a_hard_proof():
    began = time.monotonic()
    best = jsp.best_subset(hard(1e-4), 8, prove=True, time_limit=0.3)
    assert time.monotonic() - began < 20
    assert not best.optimal
    # One support, fitted along two routes, can differ in its last digit.
    assert best.value <= jsp.best_subset(hard(1e-4), 8).value * (1 + 1e-12)


def test_a_box_is_enough_for_a_bound():
    box = structures.entries(lower=-0.3, upper=0.3)
    best = jsp.best_subset(hard(0.0), 4, structure=box, prove=True)
    assert best.optimal
    assert best.nodes < 1e4


def test_a_wide_table_with_no_ridge_is_told_the_remedy():
    with pytest.warns(UserWarning, match="no useful bound.*A ridge gives one"):
        best = jsp.best_subset(hard(0.0), 8, prove=True)
    assert (best.optimal, best.nodes, best.support.size) == (False, 0, 8)
    assert jsp.best_subset(hard(0.0), 2, prove=True).optimal


def test_an_exact_fit_needs_no_bound():
    wide = np.random.default_rng(2).normal(size=(40, 500))
    assert jsp.best_subset(
        losses.squared(wide, wide[:, :3].sum(axis=1)), 6, prove=True
    ).optimal


def test_the_quantile_loss_has_no_proof():
    with pytest.warns(UserWarning, match="corners"):
        assert not jsp.best_subset(losses.quantile(X, Y), 2, prove=True).optimal


def test_without_a_proof_nothing_is_claimed():
    best = jsp.best_subset(losses.squared(X, Y), 2, n_best=3)
    assert (best.lower_bound, best.gap, best.optimal) == (-np.inf, np.inf, False)
    proved = jsp.best_subset(losses.squared(X, Y), 2, n_best=3, prove=True)
    values = [[each.value for each in r.alternatives] for r in (best, proved)]
    np.testing.assert_allclose(*values)


def test_neither_a_full_queue_nor_a_large_table_changes_the_answer(monkeypatch):
    wanted = from_nothing(hard(1.0, d=60), None, 4)
    monkeypatch.setattr(space, "_COPIED", 0)
    np.testing.assert_allclose(from_nothing(hard(1.0, d=60), None, 4, memory=0), wanted)


def test_a_full_queue_goes_depth_first():
    queue, most = Queue(memory=10_000), 0
    queue.push(Nodes(np.zeros((1, 1), np.int8), np.zeros(1), objects([None])), 1)
    waiting = 1
    while queue:
        node, waiting = queue.pop(1), waiting - 1
        if node.bound[0] < 10:
            children = Nodes(node.state, node.bound + 1, node.start)[[0, 0]]
            queue.push(children, 1)
            waiting += 2
            assert queue.lower <= children.bound[0]
        most = max(most, waiting)
    assert most < 40  # Best first, all 1024 leaves would wait at once.


def test_progress_shows_the_gap(capsys):
    jsp.best_subset(hard(1.0), 2, prove=True, progress=True)
    assert "proving: gap 0.0" in capsys.readouterr().err


@pytest.mark.parametrize(
    "bad",
    [{"gap": -1}, {"gap": 1}, {"time_limit": np.nan}, {"n_best": 0}, {"prove": "no"}],
)
def test_a_bad_setting_is_named(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        jsp.best_subset(losses.squared(X, Y), 2, **bad)


@pytest.mark.parametrize("family", ["squared", "huber"])
def test_a_distant_y_does_not_make_subsets_look_tied(family):
    make, ones = getattr(losses, family), np.ones((60, 1))
    wanted = jsp.best_subset(make(X, Y, intercept=True), 2, prove=True).value
    found = from_nothing(make(X, Y + 1e9, intercept=True), None, 2)
    np.testing.assert_allclose(np.ravel(found), wanted, rtol=1e-6)
    constant = structures.entries(free=np.arange(8) == 0)
    found = from_nothing(make(np.hstack([ones, X]), Y + 3e5), constant, 2)
    np.testing.assert_allclose(np.ravel(found), wanted, rtol=1e-4)


@pytest.mark.parametrize("ridge", [0.0, 0.1])
@pytest.mark.parametrize("intercept", [False, True])
def test_problems_with_nothing_to_choose(ridge, intercept):
    for table, y, s in [
        (X, Y, 0),
        (X, Y, 7),
        (X, Y, 99),
        (0 * X, Y, 2),
        (X, 0 * Y, 2),
        (X[:1], Y[:1], 2),
        (X[:, :1], Y, 1),
        (np.ones((60, 30)), Y, 3),
    ]:
        loss = losses.squared(table, y, ridge=ridge, intercept=intercept)
        best = jsp.best_subset(loss, s, prove=True, n_best=2)
        assert best.optimal
        assert best.value == pytest.approx(jsp.best_subset(loss, s).value, abs=1e-12)


def test_separable_classes_have_a_bound_of_zero():
    best = jsp.best_subset(losses.logistic(X, X[:, 1] > X[:, 2]), 2, prove=True)
    assert (best.support.tolist(), best.optimal) == ([1, 2], True)
    assert abs(best.lower_bound) <= 1e-15
