"""`plot_effects` draws what the model predicts, in the columns' own units."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from jsp.estimators import SparsePolyakClassifier as Classifier
from jsp.estimators import SparsePolyakRegressor as Regressor


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fitted():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.uniform(20, 80, 900), "$a_$": rng.normal(size=900)})
    X["b"], X["town"] = rng.normal(size=900), rng.choice(["$x^$", "y", "z"], 900)
    days = rng.uniform(0, 300, 900)
    X["day"] = pd.Timestamp("2024") + pd.to_timedelta(days, "D")
    y = (X.age / 20 - 2) ** 2 + X["$a_$"] * (X.b + (X.town == "y")) + days / 100
    model = Regressor(curves=True, interactions=True)
    return model.fit(X, y + rng.normal(0, 0.2, 900)), X


def test_there_is_a_panel_for_each_term_and_names_stay_text(fitted):
    axes = fitted[0].plot_effects()
    assert len(axes) == fitted[0].summary().column.nunique()
    axes[0].figure.canvas.draw()


def test_a_curve_is_the_change_in_the_prediction_over_a_rug(fitted):
    model, X = fitted
    (ax,) = model.plot_effects("age")
    x, effect = ax.lines[0].get_data()
    predicted = model.predict(X.loc[[0] * x.size].assign(age=x))
    assert_allclose(effect - effect[0], predicted - predicted[0], atol=1e-9)
    assert abs(np.interp(X.age, x, effect).mean()) < 0.01
    assert ax.get_xlabel() == "age"
    assert np.isin(ax.lines[-1].get_xdata(), X.age).all()


def test_a_date_is_drawn_as_a_date(fitted):
    x = fitted[0].plot_effects("day")[0].lines[0].get_xdata()
    assert str(x[0]).startswith("2024-01")


def test_a_pair_is_a_line_for_each_level_or_a_heat_map(fitted):
    lines, heat = fitted[0].plot_effects(["$a_$:town", "$a_$:b"])
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in lines.lines[:3]]
    assert_allclose(slopes - slopes[0], [0, 1, 0], atol=0.15)
    assert [text.get_text() for text in lines.get_legend().texts] == ["$x^$", "y", "z"]
    assert (heat.get_xlabel(), heat.get_ylabel()) == ("$a_$", "b")
    values = heat.collections[0].get_array()
    assert values[6, 6] > 0 > values[6, -7]
    assert values.mask[[0, 0, -1, -1], [0, -1, 0, -1]].any()  # No row lies in a corner.


def test_a_pair_may_be_named_in_either_order(fitted):
    assert fitted[0].plot_effects("b:$a_$")[0].get_xlabel() == "$a_$"


def test_the_axis_names_the_class_that_is_drawn():
    x = np.random.default_rng(0).normal(size=(300, 1))
    model = Classifier().fit(
        x, np.array(["a", "b", "c"])[np.digitize(x[:, 0], [-1, 1])]
    )
    (ax,) = model.plot_effects(output=2)
    assert ax.get_ylabel() == "effect on c"
    assert np.polyfit(*ax.lines[0].get_data(), 1)[0] > 0


def test_a_linear_model_is_drawn_on_given_axes():
    X = np.random.default_rng(0).normal(size=(100, 4))
    model, (_, given) = Regressor().fit(X, 3 * X[:, 2]), pyplot.subplots()
    assert model.plot_effects(ax=given)[0] is given
    assert_allclose(np.polyfit(*given.lines[0].get_data(), 1)[0], 3)
    with pytest.raises(ValueError, match="the model's terms are 'x2'"):
        model.plot_effects(["x1"])
    with pytest.raises(ValueError, match="none to draw"):
        Regressor(0).fit(X, X[:, 0]).plot_effects()
