"""scikit-learn's own checks, and the tools that estimators are used with."""

import io
import pickle
import subprocess
import sys

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks

from jsp.estimators import (
    SparsePolyakClassifier,
    SparsePolyakCox,
    SparsePolyakOrdinal,
    SparsePolyakRegressor,
    StabilitySelector,
    SupportSelector,
)

both = pytest.mark.parametrize("kind", [SparsePolyakRegressor, SparsePolyakClassifier])


def table(kind):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 12))
    y = X[:, [1, 4, 7]] @ [2, -2, 1.5] + rng.standard_normal(200)
    return X, y > 0 if kind is SparsePolyakClassifier else y


class UncensoredCox(SparsePolyakCox):
    """The checks give one number for each row, which this reads as an event's time."""

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, self._events(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, self._events(y), sample_weight)

    @staticmethod
    def _events(y):
        if y is None:
            return y
        times = np.abs(np.asarray(y))
        return np.column_stack([times, np.ones(len(times))])


def excused(estimator):
    if isinstance(estimator, SparsePolyakOrdinal):
        return {"check_classifiers_classes": "text labels have no order"}
    return {}


# Some checks set `cv` on any estimator that has it, and leave `criterion` alone.
@pytest.mark.filterwarnings("ignore:Ignoring cv")
@pytest.mark.filterwarnings("ignore:No features were selected")
@parametrize_with_checks(
    [
        SparsePolyakRegressor(),
        SparsePolyakClassifier(),
        SparsePolyakOrdinal(),
        UncensoredCox(),
        SupportSelector(SparsePolyakRegressor()),
        StabilitySelector(SparsePolyakRegressor(1), 4),
    ],
    expected_failed_checks=excused,
)
@pytest.mark.filterwarnings("ignore:The weights are whole")
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("limit", [{}, {"positive": True}, {"upper": 1.0}])
def test_the_tags_say_whether_many_classes_can_be_fitted(limit):
    X, y = table(SparsePolyakRegressor)
    model, y = SparsePolyakClassifier(0, **limit), np.digitize(y, [-1, 1])
    assert get_tags(model).classifier_tags.multi_class == (not limit)
    if limit:
        with pytest.raises(ValueError, match="Only binary"):
            model.fit(X, y)
    else:
        assert model.fit(X, y).classes_.size == 3


@both
def test_clone_pickle_and_a_second_call_give_the_same_model(kind):
    X, y = table(kind)
    model = kind(effort=1.0).fit(X, y)
    coef, predictions = model.coef_.copy(), model.predict(X)
    for other in clone(model).fit(X, y), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(other.coef_, coef)
        np.testing.assert_array_equal(other.predict(X), predictions)
    np.testing.assert_array_equal(model.fit(X, y).coef_, coef)


@both
def test_a_pickle_names_only_numpy_and_the_public_class(kind):
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    model = kind().fit(*table(kind))
    Recorder(io.BytesIO(pickle.dumps(model))).load()
    assert {m for m in modules if not m.startswith("numpy")} == {"jsp.estimators"}
    assert type(model.coef_) is np.ndarray
    assert model.coef_.dtype == np.float64


@both
def test_in_a_pipeline_scaling_changes_nothing(kind):
    X, y = table(kind)
    pipeline = make_pipeline(StandardScaler(), kind()).fit(X, y)
    np.testing.assert_allclose(pipeline.predict(X), kind().fit(X, y).predict(X))


@both
def test_select_from_model_keeps_the_support(kind):
    X, y = table(kind)
    kept = SelectFromModel(kind()).fit(X, y).get_support(indices=True)
    assert kept.tolist() == [1, 4, 7]
    X[:, 4] *= 1e9
    selector = SelectFromModel(kind(), threshold=1e-300).fit(X, y)
    np.testing.assert_array_equal(selector.transform(X), X[:, [1, 4, 7]])


def test_grid_search_in_two_processes_matches_one():
    X, y = table(SparsePolyakRegressor)
    grid = SparsePolyakRegressor(), {"n_nonzero_coefs": [1, 3]}
    serial, parallel = (GridSearchCV(*grid, cv=2, n_jobs=n).fit(X, y) for n in (1, 2))
    assert parallel.best_params_ == {"n_nonzero_coefs": 3}
    np.testing.assert_allclose(
        parallel.cv_results_["mean_test_score"], serial.cv_results_["mean_test_score"]
    )


def test_without_scikit_learn_the_error_names_the_extra():
    code = "import sys, jsp; sys.modules['sklearn'] = None; jsp.estimators"
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True
    )
    assert 'pip install ".[sklearn]"' in result.stderr
