"""The benchmark reports what scikit-learn's own cross-validation gives."""

import numpy as np
from scipy import stats
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_score

from benchmarks.estimators.__main__ import main
from jsp.estimators import SparsePolyakClassifier, SparsePolyakRegressor


def test_the_error_is_held_out_and_missing_sets_are_skipped(
    tmp_path, monkeypatch, capsys
):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 12))
    y = 2 * X[:, 3] + rng.standard_normal(60)
    np.savez(tmp_path / "gasoline.npz", X=X, y=y)
    monkeypatch.setenv("JSP_DATA", str(tmp_path))
    which = ["--data", "gasoline", "khan", "--methods", "jsp"]
    main(["--quick", *which, "--out", str(tmp_path)])

    folds = KFold(5, shuffle=True, random_state=0)
    scores = cross_val_score(
        SparsePolyakRegressor(), X, y, cv=folds, scoring="neg_mean_squared_error"
    )
    printed = capsys.readouterr().out
    errors = -scores / y.var()
    assert f"| gasoline | {errors.mean():.3f} ± {stats.sem(errors):.3f} |" in printed
    assert "khan.npz not found" in printed


def test_classes_get_their_log_loss_and_error_rate(tmp_path, monkeypatch, capsys):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 12))
    y = np.array(["c", "a", "b"])[np.digitize(X[:, 3] + X[:, 4] / 2, [-0.5, 0.5])]
    np.savez(tmp_path / "khan.npz", X=X, y=y)
    monkeypatch.setenv("JSP_DATA", str(tmp_path))
    main(["--quick", "--data", "khan", "--methods", "jsp", "--out", str(tmp_path)])

    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    loss, accuracy = (
        cross_val_score(SparsePolyakClassifier(), X, y, cv=folds, scoring=name).mean()
        for name in ("neg_log_loss", "accuracy")
    )
    printed = capsys.readouterr().out
    assert f"| khan | {-loss:.4f} |" in printed
    assert f"| khan | {1 - accuracy:.3f} ± " in printed
