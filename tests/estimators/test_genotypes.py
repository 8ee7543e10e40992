"""Fits on a streamed X give the answers of the same data in memory."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from genotypes import as_int8, calls, counted_passes, imputed, trait, written
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import KFold, cross_val_score, train_test_split

import jsp
from jsp import estimators as E
from jsp._fitting import moments, read_ahead
from jsp._matrices.streaming import streamed
from jsp._search.numpy import control
from jsp._search.ranking import shortlist
from jsp.matrices import hstack, lazy

N, D = 503, 1500
CAUSES = [33, 250, 271, 777, 1010, 1405]
CALLS = np.array(calls(N, D))
CALLS[:, 5], CALLS[:, 6], CALLS[::3, 6], CALLS[:, 9] = np.nan, 2, np.nan, CALLS[:, 8]
DENSE = imputed(CALLS)
VALUE, NOISE = trait(DENSE, CAUSES)
Y, RNG = VALUE + NOISE, np.random.default_rng(1)
TIMES = np.array(
    list(zip(RNG.random(N) < 0.8, RNG.exponential(np.exp(-VALUE / 2)), strict=True)),
    [("event", bool), ("time", float)],
)
COVARIATES = pd.DataFrame(
    {
        "age": RNG.normal(55, 8, N),
        "centre": RNG.choice(["Leeds", "Oxford", "York"], N),
        "seen": pd.Timestamp("2020") + pd.to_timedelta(RNG.integers(0, 900, N), "D"),
    }
)


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """The thresholds are lowered, so that a small file takes a large one's route."""
    monkeypatch.setattr(streamed, "IN_MEMORY", 0)
    monkeypatch.setattr(streamed, "_DECODED", (2**15, 2**16))
    monkeypatch.setattr(moments, "SMALL", 2**15)
    monkeypatch.setattr(read_ahead, "_STEEPEST", 100)
    monkeypatch.setattr(shortlist, "_LARGE", 2**15)
    monkeypatch.setattr(shortlist, "_FEWEST", 100)
    monkeypatch.setattr(control, "RESTART_WORK", 1)
    monkeypatch.setattr(control, "CHEAP_SCREEN", 2**18)
    monkeypatch.setattr(control, "BEAM_WORK", 1)


@pytest.fixture(scope="module")
def X(tmp_path_factory):
    return written(tmp_path_factory.mktemp("bed") / "study.bed", CALLS)


def assert_same_model(ours, wanted):
    assert wanted.support_.size
    np.testing.assert_array_equal(ours.support_, wanted.support_)
    np.testing.assert_allclose(ours.coef_, wanted.coef_, rtol=1e-5, atol=1e-9)


CASES = {
    "least squares": (E.SparsePolyakRegressor(), Y),
    "given size": (E.SparsePolyakRegressor(9), Y),
    "traits": (E.SparsePolyakRegressor(), np.c_[Y, VALUE - NOISE[::-1]]),
    "huber": (E.SparsePolyakRegressor(family="huber"), Y),
    "positive": (E.SparsePolyakRegressor(positive=True), Y),
    "genes": (E.SparsePolyakRegressor(groups=np.arange(D) // 3), Y),
    "cases": (E.SparsePolyakClassifier(), Y > 0),
    "survival": (E.SparsePolyakCox(), TIMES),
    "ordinal": (E.SparsePolyakOrdinal(), np.digitize(Y, [-1, 1])),
    "folds": (E.SparsePolyakRegressor([3, 6, 9], criterion="cv", cv=3), Y),
    "cv": (E.SparsePolyakRegressorCV(cv=3, sizes=[3, 6, 12, 30]), Y),
    "cv cases": (
        E.SparsePolyakClassifierCV(cv=3, sizes=[3, 8], scoring="roc_auc"),
        Y > 0,
    ),
    "cv survival": (E.SparsePolyakCoxCV(cv=3, sizes=[3, 8]), TIMES),
}


@pytest.mark.parametrize("name", CASES)
def test_a_file_gives_the_model_of_its_calls_in_memory(name, X):
    model, y = CASES[name]
    ours, wanted = (clone(model).fit(each, y) for each in (X, DENSE))
    assert_same_model(ours, wanted)
    assert not {5, 6} & set(ours.support_)
    np.testing.assert_allclose(ours.path_scores_, wanted.path_scores_, rtol=2e-3)
    np.testing.assert_allclose(ours.predict(X[::2]), wanted.predict(DENSE[::2]), 1e-4)


def test_no_intercept(X):
    model, y = (
        E.SparsePolyakRegressor(fit_intercept=False),
        DENSE[:, CAUSES].sum(1) + NOISE,
    )
    assert_same_model(*(clone(model).fit(each[:, 10:], y) for each in (X, DENSE)))


def test_weights_groups_and_rows_of_no_weight(X):
    weights = RNG.uniform(0.5, 2, N) * (np.arange(N) % 7 > 0)
    given = {"sample_weight": weights, "sample_groups": np.arange(N) // 2}
    fits = (E.SparsePolyakRegressor().fit(each, Y, **given) for each in (X, DENSE))
    assert_same_model(*fits)


def test_no_swap_helps_though_a_chosen_variants_neighbour_has_a_small_slope(X):
    best = jsp.best_subset(jsp.losses.squared(X, Y, intercept=True), 8)
    wanted = jsp.best_subset(jsp.losses.squared(DENSE, Y, intercept=True), 8)
    np.testing.assert_array_equal(best.support, wanted.support)
    assert best.value == pytest.approx(wanted.value, rel=1e-12)
    for dropped in best.support:
        kept = np.c_[np.ones(N), DENSE[:, best.support[best.support != dropped]]]
        basis = np.linalg.qr(kept)[0]
        left, residual = (a - basis @ (basis.T @ a) for a in (DENSE, Y))
        gains = (residual @ left) ** 2 / (np.sum(left**2, axis=0) + 1e-9)
        assert (residual @ residual - gains.max()) / 2 / N >= best.value * (1 - 1e-9)


@pytest.mark.parametrize("in_memory", [0, 10**6])
def test_a_monomorphic_variant_is_never_chosen(in_memory, tmp_path, monkeypatch):
    monkeypatch.setattr(streamed, "IN_MEMORY", in_memory)
    table, has_gap = np.array(CALLS[:, :100]), np.arange(N) % 9 == 1
    table[:, 7] = np.where(has_gap, np.nan, np.arange(N) == 0)  # Row 0 is left out.
    y = (5 + 3 * has_gap + NOISE)[1:]
    arrays = lazy(as_int8(table), missing=-127), lazy(table, missing=np.nan)
    for X in written(tmp_path / "a.bed", table), *arrays:
        for intercept in True, False:
            model = E.SparsePolyakRegressor(3, fit_intercept=intercept).fit(X[1:], y)
            best = jsp.best_subset(jsp.losses.squared(X[1:], y, intercept=intercept), 3)
            assert not {5, 6, 7} & {*model.support_, *best.support}
            assert model.support_.size == best.support.size == 3


def test_a_proof(X):
    losses = (jsp.losses.squared(each[:, 10:70], Y, ridge=0.1) for each in (X, DENSE))
    ours, wanted = (jsp.best_subset(loss, 2, prove=True) for loss in losses)
    assert ours.optimal
    assert ours.value == pytest.approx(wanted.value, rel=1e-10)


def test_sizes_folds_and_traits_share_few_passes(X):
    for model, y in [
        CASES["least squares"],
        CASES["traits"],
        (E.SparsePolyakRegressorCV(sizes=range(25)), Y),
    ]:
        with counted_passes(D) as counts:
            clone(model).fit(X, y)
        assert 3 <= len(counts) <= 8
    assert max(counts) == 5


def test_the_grid_of_a_large_x_stops_once_the_score_has_turned(monkeypatch):
    monkeypatch.setattr("jsp._sizing.grid._FIRST_IF_LARGE", 20)
    model = E.SparsePolyakRegressorCV(cv=3).fit(DENSE, Y)
    assert model.n_nonzero_coefs_ < model.sizes_[-2] < model.sizes_[-1] <= 60
    many = RNG.choice(np.arange(10, D), 30, replace=False)
    model.fit(DENSE, trait(DENSE, many)[0] + NOISE / 5)
    assert model.n_nonzero_coefs_ >= 30


def test_the_shortlist_finds_a_column_that_only_helps_beside_another():
    table = RNG.normal(size=(N, D))
    table[:, 0] += table[:, 1]
    y = table[:, 0] - table[:, 1] + NOISE / 2  # Column 1 is uncorrelated with y.
    assert E.SparsePolyakRegressorCV(sizes=[1, 2]).fit(table, y).support_.tolist() == [
        0,
        1,
    ]


@pytest.mark.parametrize("kind", [E.SparsePolyakRegressor, E.SparsePolyakRegressorCV])
def test_covariates_with_factors_beside_several_files(kind, tmp_path):
    files = [
        written(tmp_path / f"{first}.bed", CALLS[:, first:][:, :1000], first)
        for first in (0, 1000)
    ]
    X = hstack([COVARIATES, *files])
    table = COVARIATES.join(pd.DataFrame(DENSE).add_prefix("rs"))
    y = Y + 2 * (COVARIATES.centre == "York").to_numpy()
    ours, wanted = (kind(always_select=["age"]).fit(each, y) for each in (X, table))
    assert_same_model(ours, wanted)
    summary = ours.summary().set_index("term")
    assert summary.index.tolist() == wanted.summary().term.tolist()
    assert "centre=York" in summary.index
    row = summary.loc["rs1010", ["chromosome", "position", "allele"]]
    assert row.tolist() == ["2", 11000, "A"]
    compact = pickle.loads(pickle.dumps(ours.compact()))
    for predicted in [
        ours.predict(X[:9]),
        ours.predict(table[:9]),
        compact.predict(X[:9]),
        compact.predict(hstack([files[1], COVARIATES, files[0]])[:9]),
        compact.predict(table[:9]),
    ]:
        np.testing.assert_allclose(predicted, wanted.predict(table[:9]), rtol=1e-5)
    assert len(pickle.dumps(compact)) < 20_000


def test_another_file_may_count_the_other_allele_or_lack_a_variant(X, tmp_path):
    model = E.SparsePolyakRegressor().fit(X, Y)
    swapped, lacking = model.support_[:2]
    table, alleles = np.array(DENSE[:40].round()), np.array([["A"] * D, ["G"] * D])
    wanted = table.copy()
    wanted[:, lacking], table[:, lacking] = DENSE[:, lacking].mean(), np.nan
    table[:, swapped], alleles[:, swapped] = 2 - table[:, swapped], ["G", "A"]
    new = written(tmp_path / "a.bed", table, allele_1=alleles[0], allele_2=alleles[1])
    for each in model, model.compact():
        np.testing.assert_allclose(
            each.predict(new), wanted @ model.coef_ + model.intercept_, atol=1e-6
        )
    kept = E.SupportSelector(model).fit(X, Y).transform(new)
    wanted[:, lacking] = np.nan
    np.testing.assert_array_equal(kept, wanted[:, model.support_])
    new = written(tmp_path / "b.bed", table, allele_1=["T"] * D, allele_2=["C"] * D)
    with pytest.raises(ValueError, match=f"'rs{swapped}' had the alleles A/G.*T/C"):
        model.predict(new)
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(X[:, ::-1])


def test_scikit_learn_splits_a_file_without_reading_it(X):
    model, folds = E.SparsePolyakRegressor(), KFold(2, shuffle=True, random_state=0)
    np.testing.assert_allclose(
        *(cross_val_score(model, a, Y, cv=folds) for a in (X, DENSE))
    )
    train, _, y, _ = train_test_split(X, Y, random_state=0)
    kept = E.SupportSelector(model).fit_transform(train, y)
    assert kept.names.tolist() == [f"rs{j}" for j in model.fit(train, y).support_]


def test_inference_and_stability(X):
    model = E.SparsePolyakRegressor(always_select=[33])
    ours, wanted = (
        E.SelectionInference(model, n_splits=4).fit(a, Y) for a in (X, DENSE)
    )
    np.testing.assert_allclose(ours.p_values_, wanted.p_values_, rtol=1e-4)
    assert (ours.p_values_ < 0.05).sum() > 1
    assert ours.summary().loc[0, ["term", "position"]].tolist() == ["rs33", 34000]
    stable = E.StabilitySelector(E.SparsePolyakRegressor(6), 8)
    np.testing.assert_array_equal(*(stable.fit(a, Y).frequencies_ for a in (X, DENSE)))


def test_floats_with_gaps_far_columns_and_extreme_values():
    table = RNG.normal(size=(N, 400))
    y = table[:, 0] + table[:, 1] + table[:, 2] + NOISE
    table[:, 0] += 1.7e9
    table[7, 3], table[::9, 1] = 1e12, np.nan
    with pytest.raises(ValueError, match=r"missing values.*'x1'"):
        E.SparsePolyakRegressor().fit(lazy(table), y)
    for kind, options in (
        (E.SparsePolyakRegressor, {}),
        (E.SparsePolyakRegressorCV, {"sizes": [2, 3]}),
    ):
        model = kind(missing="mean", **options)
        assert_same_model(*(clone(model).fit(a, y) for a in (lazy(table), table)))


def test_a_map_of_integers_is_read_in_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(streamed, "_TILE", 2**17)
    table = RNG.integers(0, 3, (3000, 3000), np.int8)
    np.save(tmp_path / "a.npy", table)
    X, y = (
        np.load(tmp_path / "a.npy", mmap_mode="r"),
        table[:, 7] + RNG.normal(size=3000),
    )
    tracemalloc.start()
    model = E.SparsePolyakRegressor().fit(X, y)
    predicted = model.predict(X)
    best = jsp.best_subset(jsp.losses.squared(X, y, intercept=True), 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.support_.tolist() == best.support.tolist() == [7]
    np.testing.assert_allclose(
        predicted, model.coef_[7] * table[:, 7] + model.intercept_
    )
    assert peak < 2 * table.size  # As float32, X alone would take twice that.


def test_a_loss_keeps_its_own_copy_of_integers_in_memory():
    table = as_int8(DENSE.round())
    loss = jsp.losses.squared(table, Y)
    before = jsp.best_subset(loss, 2)
    table[:] = 1
    assert jsp.best_subset(loss, 2).value == before.value


def test_the_manhattan_plot_shows_each_variants_own_test(X):
    from matplotlib import pyplot

    age = COVARIATES.age.to_numpy()
    both, y = hstack([COVARIATES[["age"]], X]), Y + age / 8
    model = E.SparsePolyakRegressor(always_select=["age"]).fit(both, y)
    ax = pickle.loads(pickle.dumps(model)).plot_manhattan()
    heights = np.concatenate([line.get_ydata() for line in ax.lines[:2]])
    residual = sm.OLS(y, sm.add_constant(age)).fit().resid
    for j in 33, 100, 1405:
        left = sm.OLS(DENSE[:, j], sm.add_constant(age)).fit().resid
        statistic = (N - 2) * np.corrcoef(left, residual)[0, 1] ** 2
        assert heights[j] == pytest.approx(-np.log10(stats.chi2.sf(statistic, 1)), 0.02)
    assert np.isnan(heights[[5, 6]]).all()
    assert heights[8] == heights[9]
    np.testing.assert_array_equal(
        ax.lines[2].get_ydata(), heights[model.support_[1:] - 1]
    )
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["1", "2"]
    pyplot.close(ax.figure)
    with pytest.raises(ValueError, match="open_bed"):
        model.fit(COVARIATES, y).plot_manhattan()


def heights_of(model):
    from matplotlib import pyplot

    ax = model.plot_manhattan()
    pyplot.close(ax.figure)
    return np.concatenate([line.get_ydata() for line in ax.lines[:-2]])


@pytest.mark.parametrize("n", [500, 2100], ids=["forced", "absorbed"])
def test_noise_beside_a_factor_of_sibling_pairs_has_uniform_p_values(n, tmp_path):
    rng = np.random.default_rng(0)
    X = written(tmp_path / "a.bed", rng.binomial(2, 0.3, (n, 600)).astype(float))
    pairs = pd.DataFrame({"pair": pd.Categorical(np.arange(n) // 2)})
    model = E.SparsePolyakRegressor(always_select=["pair"])
    p_values = 10 ** -heights_of(model.fit(hstack([pairs, X]), rng.normal(size=n)))
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3


def test_a_variant_that_one_rare_case_carries_is_no_hit(tmp_path):
    X, cases = written(tmp_path / "a.bed", np.eye(2000, 80)), np.arange(2000) < 40
    heights = heights_of(E.SparsePolyakClassifier().fit(X, cases))
    # A carrier is a case by a chance of 2%. The normal law would say 10⁻¹².
    assert abs(heights[0] + np.log10(0.02)) < 1


def test_a_score_and_an_offset_are_for_the_files_samples(X):
    y, model = pd.Series(Y, X.sample_ids), E.SparsePolyakRegressor(1)
    with pytest.raises(ValueError, match=r"offset and X .* another order"):
        model.fit(X, y, offset=y[::-1])
    with pytest.raises(ValueError, match=r"y and X .* another order"):
        model.fit(X, y).score(X, y[::-1])


def test_a_code_for_missing_is_named_however_the_calls_come():
    import zarr

    table = as_int8(CALLS)
    two_codes = np.where(np.arange(N)[:, None] == 3, np.int8(-9), table)
    for X in zarr.array(table), pd.DataFrame(table), lazy(table, missing=-1), two_codes:
        with pytest.raises(ValueError, match="missing=-127"):
            E.SparsePolyakRegressor(1).fit(X, Y)
    with pytest.warns(UserWarning, match="missing=-9"):
        E.SparsePolyakRegressor(1).fit(np.nan_to_num(CALLS, nan=-9), Y)
