"""A family owns its link: a probit, defined here alone, against statsmodels."""

import dataclasses
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

from jsp._families.binary import Binary
from jsp.estimators import SparsePolyakClassifier


def mills(eta):
    return np.exp(stats.norm.logpdf(eta) - special.log_ndtr(eta))


@dataclasses.dataclass(frozen=True)
class Probit(Binary):
    name = "probit"

    def link(self, mean):
        return special.ndtri(mean)

    def value(self, eta, y):
        return -y * special.log_ndtr(eta) - (1 - y) * special.log_ndtr(-eta)

    def slope(self, eta, y):
        return (1 - y) * mills(-eta) - y * mills(eta)

    def curvature(self, eta, y):
        up, down = mills(eta), mills(-eta)
        return y * up * (up + eta) + (1 - y) * down * (down - eta)


class ProbitClassifier(SparsePolyakClassifier):
    _binary_family = Probit()


rng = np.random.default_rng(0)
X, OFFSET = rng.normal(size=(500, 20)), rng.normal(size=500) / 2
Y = 1 * (0.4 + X[:, 3] - 0.8 * X[:, 11] + OFFSET + rng.normal(size=500) > 0)
USED = sm.add_constant(X[:, [3, 11]])


def test_the_fit_and_the_probabilities_are_those_of_statsmodels():
    model = ProbitClassifier().fit(X, Y, offset=OFFSET)
    peer = sm.Probit(Y, USED, offset=OFFSET).fit(disp=0)
    assert model.support_.tolist() == [3, 11]
    assert_allclose([*model.intercept_, *model.coef_[0, [3, 11]]], peer.params, 1e-5)
    assert_allclose(model.log_likelihood_, peer.llf)
    chance = peer.predict()
    for each in model, pickle.loads(pickle.dumps(model.compact())):
        found = each.predict_proba(X, OFFSET)
        assert_allclose(found, np.c_[1 - chance, chance], atol=1e-5)
        assert (each.predict(X, OFFSET) == (chance > 0.5)).all()


def test_a_scorer_sees_the_probits_probabilities():
    halves = np.arange(250), np.arange(250, 500)
    splits = [halves, halves[::-1]]
    model = ProbitClassifier([1, 2], criterion="cv", cv=splits, scoring="neg_log_loss")
    total = 0
    for train, test in splits:
        fitted = sm.Probit(Y[train], USED[train]).fit(disp=0).params
        total += sm.Probit(Y[test], USED[test]).loglike(fitted)
    assert_allclose(model.fit(X, Y).path_scores_[1], total / len(Y), rtol=1e-4)


@pytest.mark.parametrize(
    ("kind", "peer"),
    [(SparsePolyakClassifier, sm.Logit), (ProbitClassifier, sm.Probit)],
)
def test_a_class_with_no_weight_changes_neither_the_link_nor_the_offset(kind, peer):
    kept = np.arange(len(Y)) >= 20
    model = kind(2).fit(X, np.where(kept, 2 * Y, 1), 1.0 * kept, offset=OFFSET)
    chance = peer(Y[kept], USED[kept], offset=OFFSET[kept]).fit(disp=0).predict()
    found = model.predict_proba(X[kept], OFFSET[kept])
    assert_allclose(found, np.c_[1 - chance, 0 * chance, chance], atol=1e-5)
