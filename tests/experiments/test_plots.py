import itertools
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jsp
from jsp import plots

matplotlib.use("Agg")


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture
def results():
    labels = {
        "step": ["slow", "fast"],
        "threshold": ["RT", "HT"],
        "s": [4],
        "seed": [0, 1, 2],
        "iteration": range(5),
    }
    index = pd.MultiIndex.from_product(labels.values(), names=list(labels))
    table = index.to_frame(index=False)
    return table.assign(error=np.random.default_rng(0).uniform(1, 2, len(table)))


def test_convergence_draws_the_median_inside_the_range(results, ax):
    assert plots.convergence(results.sample(frac=1, random_state=0), ax=ax) is ax
    assert len(ax.lines) == 4
    assert ax.get_yscale() == "log"
    for line, band in zip(ax.lines, ax.collections, strict=True):
        step, threshold = line.get_label().split(", ")
        rows = results[(results.step == step) & (results.threshold == threshold)]
        errors = rows.groupby("iteration").error
        np.testing.assert_allclose(line.get_xydata().T, [range(5), errors.median()])
        edges = set(band.get_paths()[0].vertices[:, 1])
        assert edges == {*errors.min(), *errors.max()}


def test_convergence_colours_by_step_and_dashes_by_threshold(results):
    ax = plots.convergence({name: results[name].to_numpy() for name in results})
    pyplot.close(ax.figure)
    slow_rt, slow_ht, fast_rt, _ = ax.lines
    assert slow_rt.get_color() == slow_ht.get_color() != fast_rt.get_color()
    assert slow_rt.get_linestyle() == fast_rt.get_linestyle() != slow_ht.get_linestyle()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "step"}, "one row per seed and iteration"),
        ({"metric": "time"}, "no column"),
        ({"band": (10, 90)}, "band must be"),
    ],
)
def test_convergence_refuses_what_it_would_misdraw(results, ax, options, message):
    with pytest.raises(ValueError, match=message):
        plots.convergence(results, ax=ax, **options)


def test_operators_draw_their_formulas(ax):
    thresholds = {"HT": jsp.hard_threshold, "RT": jsp.reciprocal_threshold}
    assert plots.operators(thresholds, ax=ax) is ax
    lines = {line.get_label(): line.get_xydata().T for line in ax.lines}
    z, hard = lines["HT"]
    kept = abs(z) > 1
    np.testing.assert_allclose(hard, z * kept, rtol=1e-6)
    reciprocal = np.sign(z) * (abs(z) + np.sqrt(z**2 - 1)) / 2
    np.testing.assert_allclose(lines["RT"][1], reciprocal * kept, atol=1e-4)


def test_operators_must_be_named_functions(ax):
    for thresholds in jsp.hard_threshold, [jsp.hard_threshold], {"HT": 1}:
        with pytest.raises(TypeError, match="dict of functions"):
            plots.operators(thresholds, ax=ax)


def test_coefficient_path_names_features_in_order_of_entry(ax):
    coef = np.array([[1.0, 0, 2, 0], [0, 0, 3, 0]])
    path = jsp.Solution(jsp.losses.Affine(coef, np.ones(2)), *[None] * 5)
    assert plots.coefficient_path([2, 1], path, names=list("abcd"), ax=ax) is ax
    drawn = [(line.get_label(), line.get_xydata().tolist()) for line in ax.lines]
    assert drawn == [("c", [[1, 3], [2, 2]]), ("a", [[1, 0], [2, 1]])]
    with pytest.raises(ValueError, match="one vector of coefficients per size"):
        plots.coefficient_path([1, 2, 3], coef, ax=ax)
    with pytest.raises(ValueError, match="2 names for 4 features"):
        plots.coefficient_path([1, 2], coef, names=["a", "b"], ax=ax)


def test_without_matplotlib_only_plots_fail_and_name_the_extra():
    code = (
        "import sys; sys.modules['matplotlib'] = sys.modules['pandas'] = None\n"
        "import jsp; print(jsp.experiments.sweep.__name__); jsp.plots"
    )
    result = subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert result.stdout == "sweep\n"
    assert 'pip install ".[plot]"' in result.stderr


AWKWARD = ["US$ 5% off$", r"$\nonsense$", "_hidden", "a" * 30 + "b" * 200 + "c" * 30]


def test_names_are_drawn_as_plain_text():
    figure = Figure((12, 4), layout="constrained")
    path, forest = figure.subplots(2)
    plots.coefficient_path([1], [[1, 2, 3, 4]], names=AWKWARD, ax=path)
    plots.forest(AWKWARD, *np.ones((3, 4)), ax=forest)
    figure.draw_without_rendering()
    for texts in path.get_legend().get_texts(), forest.get_yticklabels():
        drawn = [text.get_text() for text in texts]
        assert drawn == [*AWKWARD[:3], f"{'a' * 19}…{'c' * 20}"]


def test_long_names_that_differ_in_the_middle_stay_whole(ax):
    names = ["a" * 30 + middle + "c" * 30 for middle in "xy"]
    plots.forest(names, *np.ones((3, 2)), ax=ax)
    assert [text.get_text() for text in ax.get_yticklabels()] == names


@pytest.mark.parametrize("log", [False, True])
def test_a_forest_draws_intervals_and_arrows_where_they_have_no_end(ax, log):
    scale = np.exp if log else np.asarray
    values = scale([[1, -1, 0.5, 2], [0.5, -np.inf, np.nan, 1], [3, 0, np.nan, np.inf]])
    assert plots.forest(list("abcd"), *values, log=log, ax=ax) is ax
    assert ax.get_xscale() == ("log" if log else "linear")
    assert ax.yaxis_inverted()
    left, right = ax.get_xlim()
    assert left < scale(-1) < scale(3) < right
    no_effect, points, to_left, to_right = ax.lines
    assert no_effect.get_xdata()[0] == scale(0)
    np.testing.assert_array_equal(points.get_xydata().T, [values[0], range(4)])
    assert to_left.get_xydata().tolist() == [[left, 1]]
    assert to_right.get_xydata().tolist() == [[right, 3]]
    ends = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    np.testing.assert_allclose(
        ends, [scale([0.5, 3]), [left, scale(0)], [scale(1), right]]
    )


def test_a_forest_has_room_for_its_rows_and_for_none():
    for rows in 0, 1, 80:
        ax = plots.forest(list(map(str, range(rows))), *np.ones((3, rows)), log=True)
        ax.figure.draw_without_rendering()
        boxes = [text.get_window_extent() for text in ax.get_yticklabels()]
        assert len(boxes) == rows
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
        pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (([1], [0, 0], [2, 2]), "one entry for each of the 2 names"),
        (([1, 1], [0, 3], [2, 2]), "lower is above upper for 'b'"),
        (([1, 1], [0, -1], [2, 2]), "'b' has a negative one"),
    ],
)
def test_a_forest_refuses_what_it_would_misdraw(ax, values, message):
    with pytest.raises(ValueError, match=message):
        plots.forest(["a", "b"], *values, log=True, ax=ax)


def test_a_forest_gives_the_digits_that_tell_its_numbers_apart(ax):
    rows = [0.99784, 0.99547, 1.00013], [2.0, 0.0, np.inf], [1234.5, np.nan, np.nan]
    plots.forest(list("abc"), *np.transpose(rows), log=True, ax=ax)
    texts = [label.get_text() for label in ax.child_axes[0].get_yticklabels()]
    assert texts == ["0.99784 (0.99547 to 1.0001)", "2 (0 to ∞)", "1,230"]
