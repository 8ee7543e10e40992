"""`SelectionInference.plot_forest`."""

import numpy as np
import pandas as pd
import pytest

from jsp.estimators import (
    SelectionInference,
    SparsePolyakClassifier,
    SparsePolyakRegressor,
)

plt = pytest.importorskip("matplotlib.pyplot")
rng = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "arm": rng.integers(0, 2, 400),
        "dose": rng.choice([0, 50], 400),
        "income": rng.lognormal(10, 0.5, 400),
        "age": rng.uniform(20, 80, 400),
        "site": rng.choice(["east", "west"], 400),
    }
)
ETA = 0.3 * X.arm + X.income / 1e5 + X.age / 100


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


def intervals(ax):
    ends = np.array(ax.collections[0].get_segments()).reshape(-1, 2, 2)[:, :, 0]
    names = (label.get_text() for label in ax.get_yticklabels())
    return dict(zip(names, ends, strict=True))


def test_each_effect_is_drawn_for_the_unit_that_its_label_states(ax):
    model = SparsePolyakRegressor(family="poisson", always_select=["arm"])
    inference = SelectionInference(model).fit(X, rng.poisson(np.exp(ETA)))
    drawn = intervals(inference.plot_forest(per={"age": 10}, ax=ax))
    table, spread = inference.summary().set_index("term"), X.income.std(ddof=0)
    units = {
        "arm": ("arm", 1),
        "dose, per 50": ("dose", 50),
        f"income, per SD ({round(spread, -2):,.0f})": ("income", spread),
        "age, per 10": ("age", 10),
        "site=west vs east": ("site=west", 1),
    }
    assert drawn.keys() == units.keys()
    for label, (term, unit) in units.items():
        wanted = np.exp(unit * table.loc[term, ["lower", "upper"]].to_numpy(float))
        np.testing.assert_allclose(drawn[label], wanted)
    assert ax.get_xlabel() == "rate ratio, with its 95% interval"
    for per, message in ({"site": 1}, "not among"), ({"age": 0}, "positive number"):
        with pytest.raises(ValueError, match=message):
            inference.plot_forest(per=per, ax=ax)


def test_a_term_with_no_interval_is_listed_apart(ax):
    table = X.assign(site=X.site.mask(X.index < 8, "x$_$"))
    y = (np.random.default_rng(1).logistic(size=400) < ETA - 1) & (X.index >= 8)
    model = SparsePolyakClassifier(always_select=["site"])
    with pytest.warns(UserWarning, match="No valid interval"):
        inference = SelectionInference(model).fit(table, y)
    assert not any("x$_$" in name for name in intervals(inference.plot_forest(ax=ax)))
    (note,) = ax.texts
    assert note.get_text().startswith("No interval (separation")
    assert note.get_text().endswith("site=x$_$")
    ax.figure.canvas.draw()  # As a formula, that name would be an error.
