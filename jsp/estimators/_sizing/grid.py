"""Choosing the size and the ridge together, by cross-validation."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from jsp.estimators._data.columns import standardise
from jsp.estimators._data.task import Sample, Settings
from jsp.estimators._fitting.families import Huber
from jsp.estimators._fitting.refit import Refitter
from jsp.estimators._fitting.shrunken import Shrunken
from jsp.estimators._fitting.threads import one_blas_thread
from jsp.estimators._sizing.choice import Choice
from jsp.estimators._sizing.folds import Scorer, Split, checked_scores, trainable
from jsp.estimators._sizing.sizes import prepare

RULES = "min", "1se"
_RIDGES = 10.0 ** np.arange(-3, 1, 0.5)  # Over the loss's curvature.
_WEAKEST = 4  # Times 1/n. On separable classes, a weaker ridge wins only by chance.
_LARGEST = 1000
# Held-out scores keep creeping up with the size, so at first they end at 1.15 n^¾.
_USUAL_FACTOR, _USUAL_POWER = 1.15, 0.75
# Shares of the deviance with no column. Sizes go on if their last doubling gained the
# first, unless only the second is left of the classes': more would only widen margins.
_STEEP, _SEPARATED = 0.05, 0.15
_CLEAR = 3  # Standard errors. Folds share training rows, so theirs are too small.
_TIE = 1e-12  # Of the scores' range.


@dataclasses.dataclass(frozen=True, kw_only=True)
class GridChoice(Choice):
    """The models are those of the chosen ridge.

    Attributes:
        fold_scores: (folds, sizes, alphas); higher is better.
    """

    alphas: np.ndarray
    fold_scores: np.ndarray


def standard_errors(fold_scores: np.ndarray) -> np.ndarray:
    """Of the mean over the first axis. One fold gives 0."""
    folds = len(fold_scores)
    return fold_scores.std(axis=0) / np.sqrt(max(folds - 1, 1))


@one_blas_thread()
def choose_on_grid(
    sample: Sample,
    settings: Settings,
    sizes: Sequence[int] | None,
    alphas: np.ndarray | None,
    rule: str,
    splits: list[Split],
    scorer: Scorer | None,
    report: Callable[[str], None],
) -> GridChoice:
    """`sizes` leave out the forced units. They and `alphas` are in increasing order."""
    splits = trainable(splits, sample, settings)
    whole = Shrunken(prepare(sample.take(np.arange(len(sample.y))), settings))
    ridges = _default_alphas(whole) if alphas is None else alphas

    def tried(sizes: Sequence[int]) -> np.ndarray:
        results = []
        for number, split in enumerate(splits, 1):
            report(f"fold {number} of {len(splits)}, up to size {sizes[-1]}")
            results.append(_fold(sample, whole.refitter, split, sizes, ridges, scorer))
        return np.stack(results, axis=1)

    sizes, more = _default_sizes(whole.refitter) if sizes is None else (sizes, [])
    deviances, scores = results = tried(sizes)
    if more and _still_gains(sizes, deviances, whole.classifies):
        sizes = [*sizes, *more]
        deviances, scores = np.concatenate([results, tried(more)], axis=2)
    best, lane = _best_cell(checked_scores(scores), deviances.mean(axis=0), rule)
    report(f"size {sizes[best] + settings.forced_units}, alpha {ridges[lane]:.3g}")

    refitter = whole.refitter
    path = [models for (models,) in whole.path(sizes, ridges[lane : lane + 1])]
    fits = [
        dataclasses.replace(whole.fit(each, 0), loss=whole.loss(each), steps=each.steps)
        for each in path
    ]
    start = refitter.completed(refitter.recentred(whole.point(path[best], 0), 1))
    own = path[best].ridges[0, np.searchsorted(path[best].support, start.support)]
    fits[best] = refitter.fit(start, own)
    return GridChoice(
        refitter,
        np.array(sizes) + settings.forced_units,
        scores[:, :, lane].mean(axis=0),
        fits,
        best,
        fits[best].converged,
        float(ridges[lane]),
        own,
        alphas=ridges,
        fold_scores=scores,
    )


def _default_alphas(whole: Shrunken) -> np.ndarray:
    alphas = whole.curvature * _RIDGES
    if not whole.classifies:
        return np.append(0.0, alphas) if whole.is_tall else alphas
    if whole.is_tall:
        return np.append(alphas[0] / 10, alphas)
    weakest = np.clip(_WEAKEST / whole.refitter.sample.count, alphas[0], alphas[-2])
    return np.geomspace(weakest, alphas[-1], min((alphas >= weakest).sum() + 1, 5))


def _default_sizes(refitter: Refitter) -> tuple[list[int], list[int]]:
    """Those to try first, and those beyond. Each is a third above the last."""
    n, room = refitter.sample.count, refitter.settings.room(len(refitter.null.coef))
    largest = min(refitter.candidates, room, _LARGEST, max(int(n), 1))
    usual = min(round(_USUAL_FACTOR * n**_USUAL_POWER), largest)
    sizes = [0]
    while (last := sizes[-1]) < largest:
        sizes.append(min(last + max(last // 3, 1), usual if last < usual else largest))
    return sizes[: sizes.index(usual) + 1], sizes[sizes.index(usual) + 1 :]


def _still_gains(sizes: Sequence[int], deviances: np.ndarray, classes: bool) -> bool:
    """Whether the last doubling of the size helped much, and by more than chance."""
    by_fold = deviances[:, np.arange(len(sizes)), deviances.mean(axis=0).argmin(axis=1)]
    lowest = by_fold.mean(axis=0)
    rival = lowest[2 * np.array(sizes) <= sizes[-1]].argmin()
    gains = by_fold[:, rival] - by_fold[:, -1]
    gain, left = gains.mean(), lowest[-1]
    if gain <= _CLEAR * standard_errors(gains):
        return False
    if classes:
        return bool(gain > _STEEP * lowest[0] and left > _SEPARATED * lowest[0])
    return bool(gain > _STEEP * lowest[0] or gain > left)


def _best_cell(scores: np.ndarray, deviances: np.ndarray, rule: str) -> tuple[int, int]:
    """The smallest size that is good enough, and its best ridge."""
    means = scores.mean(axis=0)
    top = np.unravel_index(means.argmax(), means.shape)
    slack = _TIE * (means[top] - means[0].max())
    if rule == "1se":
        slack += standard_errors(scores[:, top[0], top[1]])
    size = int((means >= means[top] - slack).any(axis=1).argmax())
    return size, int(np.lexsort((deviances[size], -means[size]))[0])


def _fold(
    sample: Sample,
    whole: Refitter,
    split: Split,
    sizes: Sequence[int],
    alphas: np.ndarray,
    scorer: Scorer | None,
) -> np.ndarray:
    """The held-out deviances and scores, as (2, sizes, alphas)."""
    train, test = map(sample.take, split)
    settings, family = whole.settings, whole.settings.family
    scaling = whole.shift, whole.scale
    y = family.scaled(test.y, scaling).T
    if not isinstance(family, Huber):  # Its threshold is a setting that folds share.
        scaling = family.scaling(train.y, train.shares, settings.intercept)
    columns = standardise(train, settings, whole.columns.form)
    fold = Shrunken(Refitter(train, settings, columns, scaling))
    path = list(fold.path(sizes, alphas))

    used = np.unique(np.concatenate([models.support for models in path[-1]]))
    block = test.X[:, used]
    block = np.ascontiguousarray(
        (block.toarray() if sparse.issparse(block) else block).T
    )
    centre, scale, mean = (each[used, None] for each in columns.moments)
    block = (np.where(np.isnan(block), mean, block) - centre) / scale
    result = np.empty((2, len(sizes), alphas.size))
    for i, parts in enumerate(path):
        for models in parts:
            eta = fold.predictors(models, block[np.searchsorted(used, models.support)])
            eta = (eta - whole.shift[:, None]) / whole.scale[:, None]
            deviances = 2 * (family.formula.deviance(eta, y) @ test.shares).sum(axis=1)
            result[:, i, models.which] = deviances, -deviances
            if scorer is not None:
                fits = (fold.fit(models, lane) for lane in range(models.which.size))
                result[1, i, models.which] = [scorer(fit, split[1]) for fit in fits]
    return result
