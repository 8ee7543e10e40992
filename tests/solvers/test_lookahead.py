"""Looking ahead gives the iterates of the plain iteration, written out in NumPy."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.sparse
from problems import design, identity, standardised

import jsp
from jsp import Status, losses, steps, structures
from jsp._polyak import blocks, lookahead
from jsp._polyak.calls import capacities

pytestmark = pytest.mark.usefixtures("x64", "optimised")

# No other test has this width, so none shares the programs that `kept` watches.
N, D, S, STEPS = 150, 1201, 6, 120
X = design(0, 0.5, N, D)
TRUTH = np.zeros(D)
TRUTH[[3, 250, 251, 700, 1200]] = 2, -1.5, 1, -2, 1
Y = X @ TRUTH + 0.3 * np.random.default_rng(1).standard_normal(N)
close = functools.partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-9)
_kept = []


@pytest.fixture(autouse=True)
def kept(monkeypatch):
    """A function that lists the steps kept by each block that looked ahead."""
    after = lookahead.Pace.after

    def watched(pace, count):
        jax.debug.callback(lambda count: _kept.append(int(count)), count)
        return after(pace, count)

    def so_far():
        jax.effects_barrier()
        return list(_kept)

    monkeypatch.setattr(lookahead.Pace, "after", watched)
    so_far()
    _kept.clear()
    return so_far


def solve(loss, f_hat, s=S, theta0=None, **options):
    """On a CPU, `max_s` makes so small a problem look ahead."""
    options = {"max_s": S, "max_steps": STEPS, "tol": 0, "history": identity} | options
    theta0 = loss.zeros() if theta0 is None else theta0
    return jsp.solve(loss, theta0, s, f_hat, **options)


def check(solution, wanted):
    thetas, values, sizes = wanted
    recorded = jax.tree.leaves(solution.history.recorded)
    close(np.column_stack([r.reshape(len(thetas), -1) for r in recorded]), thetas)
    close(solution.history.value, values)
    close(solution.history.step_size, sizes, atol=0)


def squares(X=X, y=Y, f_hat=0.0, s=S, count=STEPS, **options):
    start = np.zeros(X.shape[1])
    loss = reference.squared(X, y)
    return reference.algorithm_1(loss, start, s, f_hat, count, **options)


def iterates(value_and_grad, f_hat, labels, free=False, bounds=(-np.inf, np.inf)):
    """Algorithm 1 with groups, free entries and bounds. None is jsp's own target."""
    theta, (lower, upper), rows = np.zeros(labels.size), bounds, []
    best, last, radius = np.inf, np.inf, 0

    def norms(squares):
        return np.sqrt(np.bincount(labels, np.where(free, 0, squares)))

    for _ in range(STEPS):
        value, grad = value_and_grad(theta)
        blocked = ((theta <= lower) & (grad > 0)) | ((theta >= upper) & (grad < 0))
        squared = np.where(blocked, 0, grad) ** 2
        sparse = np.sum(reference.hard(norms(squared), S) ** 2) + np.sum(squared * free)
        extent = max(np.linalg.norm(theta), 1)
        radius *= 1.5 if value <= best else 0.65 if value > last else 1
        radius = min(radius, 5 * extent) or extent / 100
        best, last = min(best, value), value
        target = best - radius * np.sqrt(sparse) if f_hat is None else f_hat
        rows.append((theta, value, size := (value - target) / (5 * sparse)))
        z = theta - size * grad
        worth = norms(z**2 - (z - np.clip(z, lower, upper)) ** 2)
        factors = reference.reciprocal(worth, S) / np.where(worth > 0, worth, 1)
        theta = np.clip(np.where(free, z, z * factors[labels]), lower, upper)
    return tuple(map(np.array, zip(*rows, strict=True)))


def test_most_steps_take_no_pass_of_their_own(kept):
    check(solve(losses.squared(X, Y), 0.0), squares())
    assert sum(kept()) >= STEPS
    assert len(kept()) <= STEPS / 10


def test_momentum_looks_ahead_too(kept):
    count, momentum, start = 40, 0.9, np.zeros(D)
    wanted = reference.heavy_ball(reference.squared(X, Y), start, S, 0, count, momentum)
    assert (np.diff(wanted[1]) > 0).any()  # So the restart is tested too.
    check(solve(losses.squared(X, Y), 0.0, momentum=momentum, max_steps=count), wanted)
    assert sum(kept()) >= count / 2


@pytest.mark.parametrize("seed", range(8))
def test_columns_of_unequal_scale_and_any_level(seed, kept):
    rng = np.random.default_rng(seed)
    A = design(seed, 0.9, N, D) * rng.lognormal(0, 0.5, D)
    y, s = A[:, rng.choice(D, 8)] @ rng.standard_normal(8), int(rng.integers(S + 1))
    wanted = squares(A, y, s=s, count=40) if s else None
    solution = solve(losses.squared(A, y), 0.0, s)
    if s:  # Later steps could be chaotic, and would then magnify rounding.
        close(solution.history.recorded[:40], wanted[0])
    assert np.count_nonzero(solution.theta) == s
    assert kept()


def test_a_column_that_enters_late_cuts_a_block_short(kept):
    """Column 9 is orthogonal to y, and matters only once column 3 is in the model."""
    rng, A = np.random.default_rng(2), X.copy()
    y, hidden = np.linalg.qr(rng.standard_normal((N, 2)))[0].T * np.sqrt(N)
    A[:, 3], A[:, 9] = y + hidden, hidden
    wanted = squares(A, y)
    assert np.abs(A.T @ y).argmin() == 9
    entry = np.argmax(wanted[0][:, 9] != 0)
    assert entry > 1
    check(solve(losses.squared(A, y), 0.0), wanted)
    assert kept()[0] < entry


@pytest.mark.parametrize("threshold", [reference.reciprocal, reference.hard])
def test_ties_go_to_the_lowest_index_across_the_edge_of_the_set(threshold, kept):
    """Each column has one entry, so copies have the same gradient on any hardware."""
    A, rows = np.zeros((N, D)), np.random.default_rng(0).permutation(D) % 4
    A[rows, np.arange(D)] = 1  # Three hundred copies of each of four columns.
    A[:, [40, 900]] = np.eye(N)[:, [4, 5]]
    y = np.pad([3.0, -2, 1.5, 1, 4, -5], (0, N - 6))
    operator = getattr(jsp, f"{threshold.__name__}_threshold")
    solution = solve(losses.squared(A, y), 0.0, threshold=operator, max_steps=20)
    check(solution, squares(A, y, count=20, operator=threshold))
    assert kept()


@pytest.mark.parametrize("costly", [False, True])
def test_blocks_that_keep_failing_shorten_and_give_way_to_plain_steps(
    costly, kept, monkeypatch
):
    """Each step overshoots so far that the next has another support altogether."""
    if costly:  # Its plain blocks have one step. Its history makes a new program.
        monkeypatch.setattr(blocks, "length_for", lambda work: 1)
    y, history = 1.0 * (Y > 0), (lambda theta: theta + 0) if costly else identity
    solution = solve(losses.logistic(X, y), -100.0, max_steps=400, history=history)
    wanted = reference.algorithm_1(reference.logistic(X, y), 0 * TRUTH, S, -100.0, 5)
    close(solution.history.recorded[:5], wanted[0])
    assert solution.steps == 400
    assert 3 <= len(kept()) < 400 / 8
    assert sum(kept()) < 400 / 2


LABELS = np.random.default_rng(0).permutation(np.r_[np.arange(D - 30) // 3, [900] * 30])
FREE = np.isin(np.arange(D), [0, 251, 600])
LOWER = -np.random.default_rng(0).choice([0, 1e-3, 0.5, 5], D)
EACH = np.arange(D)
STRUCTURES = {
    "nonnegative": (structures.entries(nonnegative=True), EACH, False, (0, np.inf)),
    "free and bounded": (
        structures.entries(FREE, lower=LOWER, upper=1.2),
        *(EACH, FREE, (LOWER, 1.2)),
    ),
    "uneven groups": (
        structures.groups(LABELS, FREE, upper=1.2),
        *(LABELS, FREE, (-np.inf, 1.2)),
    ),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_structures(name, kept):
    structure, *described = STRUCTURES[name]
    f_hat = 0.8 * iterates(reference.squared(X, Y), 0.0, *described)[1].min()
    wanted = iterates(reference.squared(X, Y), f_hat, *described)
    check(solve(losses.squared(X, Y), f_hat, structure=structure), wanted)
    assert sum(kept()) > STEPS / 2


def test_rows_with_an_intercept_and_a_ridge(kept):
    outputs = np.c_[Y + 1, X[:, 5] - 2 * X[:, 3]]

    def value_and_grad(theta):
        coef, intercept = theta[:-2].reshape(D, 2), theta[-2:]
        errors = X @ coef + intercept - outputs
        value = np.sum(errors**2) / (2 * N) + 0.01 * np.sum(coef**2) / 2
        return value, np.r_[(X.T @ errors / N + 0.01 * coef).ravel(), errors.mean(0)]

    labels = np.arange(2 * D + 2) // 2
    wanted = iterates(value_and_grad, 0.1, labels, labels == D)
    loss = losses.squared(X, outputs, intercept=True, ridge=0.01)
    check(solve(loss, 0.1, structure=structures.rows()), wanted)
    assert sum(kept()) > STEPS / 2


def test_a_plain_function_whose_penalty_couples_the_entries(kept):
    def loss_fn(theta):
        return jnp.mean((X @ theta - Y) ** 2) / 2 + jnp.sum(jnp.diff(theta) ** 2) / 20

    def value_and_grad(theta):
        (value, grad), jumps = reference.squared(X, Y)(theta), np.diff(theta)
        return value + jumps @ jumps / 20, grad - np.diff(np.pad(jumps, 1)) / 10

    solution = solve(loss_fn, 0.5, theta0=np.zeros(D))
    assert solution.route == "recognised"
    check(solution, reference.algorithm_1(value_and_grad, 0 * TRUTH, S, 0.5, STEPS))
    assert sum(kept()) > STEPS / 2


@pytest.mark.parametrize("storage", [scipy.sparse.csr_array, jnp.asarray])
def test_other_storage_with_the_theorems_step_and_a_bound_operator(storage, kept):
    A = np.where(abs(X) > 1, X, 0)
    y = 1.0 * (A @ TRUTH > 0)
    solution = solve(
        losses.logistic(storage(A), y),
        0.0,
        step=steps.sparse(3.0, width=2),
        threshold=functools.partial(jsp.reciprocal_threshold, c=0.5),
    )
    operator = functools.partial(reference.reciprocal, c=0.5)
    start = reference.logistic(A, y), 0 * TRUTH, S, 0.0, STEPS
    check(solution, reference.algorithm_1(*start, operator, damping=3, width=2))
    assert sum(kept()) > STEPS / 2


def test_the_solvers_own_target_uses_the_sparse_norm(kept):
    thetas, _, sizes = iterates(reference.squared(X, Y), None, EACH)
    history = solve(losses.squared(X, Y), None).history
    # The radius soon overshoots, and from then on each step magnifies rounding.
    close(history.recorded[:25], thetas[:25])
    close(history.step_size[:25], sizes[:25])
    assert kept()[0] > 5


def test_with_no_target_a_run_converges_to_the_fit_on_its_support(kept):
    solution = solve(
        losses.squared(X, Y), None, tol=1e-12, max_steps=2000, history=False
    )
    assert solution.status == Status.CONVERGED
    support = np.flatnonzero(solution.theta)
    assert set(np.flatnonzero(TRUTH)) <= set(support)
    close(solution.value, reference.least_squares(X, Y, support))
    assert kept()[-1] == lookahead.LONG


@pytest.mark.parametrize("s", range(1, S + 1))
def test_a_run_that_freezes_goes_back_to_the_very_loss_of_its_best_iterate(s):
    """One rounding more would stop the radius from growing as in plain steps."""
    loss = losses.squared(X, Y)
    history = solve(loss, None, s, tol=1e-6, max_steps=400).history
    thetas, values = np.asarray(history.recorded), np.asarray(history.value)
    returns = [t for t in range(2, 400) if (thetas[: t - 1] == thetas[t]).all(1).any()]
    assert values[returns[0]] == values[: returns[0]].min()


def test_a_run_stops_at_the_step_that_reaches_its_target(kept):
    """Fixed steps do not depend on the target, so any loss on the way can be one."""
    theta, values = 0 * TRUTH, []
    for _ in range(50):
        value, grad = reference.squared(X, Y)(theta)
        theta, values = reference.reciprocal(theta - 0.05 * grad, S), [*values, value]
    for last in 1, 7, 31, 32, 45:
        f_hat = (values[last - 1] + values[last]) / 2
        solution = solve(losses.squared(X, Y), f_hat, step=steps.fixed(0.05))
        assert (solution.steps, solution.status) == (last, Status.REACHED_TARGET)
        close(solution.history.value, np.array(values)[np.arange(STEPS).clip(0, last)])
    assert kept()


@pytest.mark.parametrize(
    "options",
    [
        {"step": steps.classic()},
        {"step": steps.custom(lambda point: point.gap / (point.grad @ point.grad))},
        {"threshold": lambda x, s: jsp.hard_threshold(x, s)},
        {"structure": structures.per_group(EACH % 2)},
    ],
)
def test_what_may_read_the_whole_gradient_runs_plainly(options, kept):
    assert solve(losses.squared(X, Y), 0.0, max_steps=3, **options).steps == 3
    assert not kept()


def test_a_loss_whose_callback_refuses_vmap(kept):
    def on_host(function, eta):
        return jax.pure_callback(
            function, jax.ShapeDtypeStruct(eta.shape, eta.dtype), eta
        )

    @jax.custom_vjp
    def halved_squares(errors):
        return errors**2 / 2

    halved_squares.defvjp(
        lambda errors: (halved_squares(errors), errors),
        lambda errors, weights: (weights * on_host(np.asarray, errors),),
    )
    solution = solve(lambda t: halved_squares(X @ t - Y).mean(), 0.0, theta0=0 * TRUTH)
    check(solution, squares())
    assert kept()


def test_steps_out_of_the_domain_are_taken_back(kept):
    """The loss is infinite past a wall, where its slope is still finite."""

    def loss_fn(theta, X):
        eta = X @ theta
        return jnp.mean((eta - Y) ** 2) / 2 + jnp.where(abs(eta).max() > 3, jnp.inf, 0)

    ahead, plain = (
        solve(f, None, theta0=0 * TRUTH, max_steps=40)
        for f in (lambda t: loss_fn(t, X), lambda t: loss_fn(t[::-1], X[:, ::-1]))
    )
    assert (np.diff(plain.history.value) == 0).any()
    jax.tree.map(close, ahead.history, plain.history)
    assert kept()


def test_many_outputs_and_a_traced_max_s_run_plainly(kept):
    """The residuals of a block would take more memory than X."""
    assert (
        solve(losses.squared(X, X[:, :40]), 0.0, max_steps=2, history=False).steps == 2
    )
    run = jax.jit(lambda s: solve(losses.squared(X, Y), 0.0, s, max_s=s, max_steps=2))
    assert run(S).steps == 2
    assert not kept() or jax.default_backend() != "cpu"


def test_a_level_above_max_s_is_still_exact():
    check(solve(losses.squared(X, Y), 0.0, s=140), squares(s=140))


def test_a_warm_up_is_plain_and_the_rest_looks_ahead(kept):
    def opaque(theta):
        return jnp.mean((X[:, ::-1] @ theta[::-1] - Y) ** 2) / 2

    dense = np.random.default_rng(0).standard_normal(D) / 50
    ours, plain = (
        solve(loss, 0.0, theta0=dense, warmup=25)
        for loss in (losses.squared(X, Y), opaque)
    )
    jax.tree.map(close, ours.history, plain.history)
    assert sum(kept()) > STEPS / 2


def test_lanes_with_data_of_their_own_stop_at_their_own_steps(kept):
    Xs, ys = np.stack([X, X[::-1], X[:, ::-1]]), np.stack([Y, Y[::-1] / 2, Y])
    targets = np.array([0.0, 0.0, 100.0])
    solutions = jax.vmap(lambda X, y, f: solve(losses.squared(X, y), f))(
        Xs, ys, targets
    )
    assert solutions.steps.tolist() == [STEPS, STEPS, 0]
    for lane in 0, 1:
        check(jax.tree.map(lambda a: a[lane], solutions), squares(Xs[lane], ys[lane]))  # noqa: B023
    assert len(kept()) <= STEPS / 10
    assert kept()


@pytest.mark.parametrize(("lanes", "looks_ahead"), [(2, True), (9, False)])
def test_lanes_that_share_x_look_ahead_only_while_they_are_few(
    lanes, looks_ahead, kept
):
    A = np.c_[X, design(1, 0.5, N, 2 * D)]
    levels, loss = S - np.arange(lanes) % S, losses.squared(A, Y)
    run = jax.vmap(lambda s: solve(loss, 0.0, s, max_steps=15).history.recorded)
    for found, s in zip(run(levels), levels, strict=True):
        close(found, squares(A, s=s, count=15)[0])
    assert bool(kept()) == looks_ahead


def test_chunks_a_history_and_a_bar_change_no_step():
    loss = losses.squared(X, Y)
    whole = solve(loss, None, history=False)
    watched = solve(loss, None, history=False, progress=True)
    jax.tree.map(np.testing.assert_array_equal, watched, whole)
    close(solve(loss, 0.0).theta, solve(loss, 0.0, history=False).theta)


def test_a_resumed_run_is_the_unbroken_one_to_rounding():
    loss = losses.squared(X, Y)
    state = pickle.dumps(solve(loss, 0.0, max_steps=45, history=False).state)
    rest = solve(loss, 0.0, max_steps=STEPS - 45, resume=pickle.loads(state))
    check(rest, [each[45:] for each in squares()])


def test_a_path_and_a_derivative(kept):
    def best_loss(y, s):
        return min(squares(y=y, s=s, count=41)[1])

    options = {"max_s": S, "max_steps": 40, "tol": 0}
    path = jsp.path(
        losses.squared(X, Y), 0 * TRUTH, [S, 3], 0.0, refit=False, **options
    )
    close(path.value[1], best_loss(Y, 3))
    assert path.value[0] <= best_loss(Y, S) * (1 + 1e-7)
    assert kept()

    def last_loss(f_hat):
        return solve(losses.squared(X, Y), f_hat, max_steps=20).history.value[-1]

    above, below = (squares(f_hat=f, count=20)[1][-1] for f in (1e-6, -1e-6))
    close(jax.jvp(last_loss, [0.0], [1.0])[1], (above - below) / 2e-6, rtol=1e-4)


@pytest.mark.parametrize("f_hat", [0.0, -20.0])
def test_the_forms_for_an_accelerator_take_the_same_steps(f_hat, monkeypatch, kept):
    monkeypatch.setattr(
        jax.lax, "platform_dependent", lambda *args, default, **_: default(*args)
    )
    A, count = X[:, 1:], STEPS if f_hat == 0 else 14
    solution = solve(losses.squared(A, Y), f_hat)
    close(solution.history.recorded[:count], squares(A, f_hat=f_hat, count=count)[0])
    assert solution.steps == STEPS
    assert kept()


@pytest.mark.parametrize(
    "name", ["riboflavin", "gasoline", "golub", "alon", "basehock"]
)
def test_real_data_take_few_passes_for_the_plain_steps(name, real_data, kept):
    A, y = real_data(name)
    # Copies of a column tie in exact arithmetic, and then rounding picks among them.
    A = standardised(np.unique(A, axis=1))
    if name in ("riboflavin", "gasoline"):
        family, y = "squared", standardised(y)
    else:
        family, y = "logistic", 1.0 * (y == y[0])
    loss, plain = (getattr(each, family)(A, y) for each in (losses, reference))
    solution = solve(loss, 0.0, 10, max_s=10, max_steps=500)
    wanted = reference.algorithm_1(plain, np.zeros(A.shape[1]), 10, 0.0, 60)
    close(solution.history.recorded[:60], wanted[0], rtol=1e-5, atol=1e-7)
    assert sum(kept()) >= 450
    assert len(kept()) <= 40


def test_a_state_of_version_2_keeps_its_target():
    """Its radius was a multiple of the whole gradient's norm."""
    loss = losses.squared(X, Y)
    state = solve(loss, None, max_steps=5, history=False).state
    value, grad = reference.squared(X, Y)(np.asarray(state.x))
    assert value < state.polyak.best_loss  # So the radius now grows by half.
    sparse = np.linalg.norm(reference.hard(grad, S))
    for version, norm in (2, np.linalg.norm(grad)), (4, sparse):
        stored = state._replace(version=np.int32(version))
        after = solve(loss, None, max_steps=1, history=False, resume=stored).state
        close(after.step_size, 1.5 * state.polyak.radius * norm / (5 * sparse**2))
        assert after.version == 4


def test_a_sweep_takes_the_steps_of_solve(monkeypatch, kept):
    """Its runs look ahead only if all can, which changes no run's own target."""
    monkeypatch.setattr(capacities, "_SMALLEST_ON_CPU", 0)
    make = functools.partial(jsp.datasets.linear, n=N, d=D, s_star=4)
    data, rules = make(jax.random.key(0)), {"sparse": steps.sparse()}
    for extra in {}, {"classic": steps.classic()}:
        options = {"f_hat": None, "max_steps": 12, "progress": False}
        found = jsp.experiments.sweep(make, [0], [S], steps=rules | extra, **options)
        assert bool(kept()) == (not extra)
        for name, rule in (rules | extra).items():
            alone = solve(data.loss(), None, step=rule, max_steps=13, history=True)
            close(found["loss"][found["step"] == name], alone.history.value)
        kept()
        _kept.clear()


def test_similar_levels_share_a_program_and_max_s_covers_the_rest(compilations):
    loss = losses.squared(
        np.tile(X, (24, 1)), np.tile(Y, 24)
    )  # Large enough by itself.
    for options, levels in ({}, (3, 1, 32)), ({"max_s": 90}, (3, 90)):
        jsp.solve(loss, loss.zeros(), levels[0], 0.0, max_steps=2, **options)
        compilations.clear()
        for s in levels[1:]:
            jsp.solve(loss, loss.zeros(), s, 0.0, max_steps=2, **options)
        assert not compilations
