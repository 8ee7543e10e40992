"""The automatic search: the model that a criterion prefers, and the path up to it."""

from collections.abc import Callable, Sequence

import numpy as np

from jsp._fitting.prepared import Prepared
from jsp._fitting.problem import Fit
from jsp._search.numpy import Search, outlying
from jsp._sizing import sizes as sizing
from jsp._sizing.criteria import Criterion

# Many weak effects make a criterion rise before it falls, so forward selection goes on
# to 16 columns, or to 32 in a table of more than `_SMALL_TABLE` entries.
_SCOUTED, _SMALL_TABLE = (16, 32), 2**19
_FINENESS = 8  # Past 16, each size is an eighth above the last.
# In a table of up to this many entries, each size shown is searched as if given alone.
_TINY_TABLE = 2**13
_WIDENINGS = 4  # Columns with extreme values are offered this often at most.
_CALIBRATIONS = 5  # The shape factors are renewed this often at most.


def best_fit(name: str, prepared: Prepared, search: Search) -> Fit:
    """The model of `best_model`, with no report of the sizes."""
    return search.rehearsed(
        lambda own: best_model(name, prepared, own, lambda _: None)
    )[0]


def best_model(
    name: str, prepared: Prepared, search: Search, report: Callable[[str], None]
) -> tuple[Fit, Criterion]:
    """A model that no addition, removal or swap improves, and the criterion for it."""
    criterion = Criterion(name, prepared, sizing.largest(prepared, prepared.count))
    ends, visited, first = [], set[bytes](), criterion
    if not prepared.units.equally_wide:
        # Forward selection by the loss prefers wide factors, useful or not. Stepwise
        # selection by the criterion is then the better start.
        ends.append(search.descend(search.problem.null, criterion))
    scouts = _scouts(criterion, search, report)
    fit, criterion = _self_consistent(
        criterion, lambda goal: min(scouts + ends, key=goal.cost)
    )
    starts = [search.backward_elimination(criterion.size, fit)]
    if fit not in ends or criterion is not first:
        starts.insert(0, fit)
    if fit.size and search.is_cheap(fit.size):
        starts.append(search.polyak_start(fit.size))
    usable = [s for s in starts if s is not None and np.isfinite(criterion.cost(s))]
    ends += [search.descend(start, criterion, visited) for start in usable]
    fit = min(ends, key=criterion.cost)
    if (paired := outlying.with_twins(search.problem, fit, criterion)) is not fit:
        ends.append(search.descend(paired, criterion, visited))
    for _ in range(_WIDENINGS):
        fit = min(ends, key=criterion.cost)
        if (wider := search.with_outlying(fit)) is None:
            break
        ends.append(search.descend(wider, criterion, visited))
        if criterion.cost(ends[-1]) >= criterion.cost(fit):
            break

    def descended(goal: Criterion) -> Fit:
        if goal is not criterion:
            ends.append(search.descend(min(ends, key=goal.cost), goal))
        return min(ends, key=goal.cost)

    return _self_consistent(criterion, descended)


def path(fit: Fit, criterion: Criterion, search: Search) -> tuple[dict[int, Fit], Fit]:
    """The lowest loss found at each size shown, and the model chosen.

    Searching the sizes near the chosen one may find a better model, and move them.
    """
    problem = search.problem
    tiny = problem.design.work * problem.outputs <= _TINY_TABLE
    while True:
        best, last = fit.size, min(fit.size + sizing.BEYOND, criterion.size)
        near = range(max(best - sizing.BEYOND, 0), last + 1)
        shown = sorted({*sizing.ladder(last, _FINENESS)[:-1], *near})
        for size in shown:
            if tiny:
                search.multistart(size)
            elif not (search.is_cheap(best) and abs(size - best) <= 1):
                search.warm_start(size)
            elif size == best:
                search.iterated_local_search(size)
            else:
                search.local_search(size)
        fits = {size: search.best_known(size) for size in shown}
        costs = {size: criterion.cost(each) for size, each in fits.items()}
        rival = fits[sizing.cheapest(costs)]
        if problem.units.equally_wide:
            if rival.size == best:
                return fits, rival
            fit = rival
        elif criterion.cost(rival) < criterion.cost(fit):
            fit = search.descend(rival, criterion)
        else:
            return fits, fit


def _scouts(
    criterion: Criterion, search: Search, report: Callable[[str], None]
) -> list[Fit]:
    """Forward selection's models, until the criterion has clearly turned."""
    prepared, problem = criterion.prepared, search.problem
    most = sizing.most_columns(prepared.settings, problem.outputs)
    most = min(most, problem.design.shape[0])
    fewest = _SCOUTED[problem.design.work > _SMALL_TABLE] + problem.units.forced.size
    # No model fits better than the one with every column, if that can be had.
    full = search.full_model
    lowest = 0 * problem.null.losses if full is None else full.losses
    fits, costs = [], dict[int, float]()
    for size in sizing.ladder(criterion.size, _FINENESS):
        if costs and criterion.least(size, lowest) > min(costs.values()):
            break
        fits.append(fit := search.forward_selection(size))
        costs[size], columns = criterion.cost(fit), fit.point.support.size
        shown = size + prepared.settings.forced_units
        report(f"size {shown}: {criterion.name} {costs[size]:.6g}")
        turned = not sizing.is_near_the_end(costs)
        if columns >= most or (turned and max(columns, size) >= fewest):
            break
    return fits


def _self_consistent(
    criterion: Criterion, choose: Callable[[Criterion], Fit]
) -> tuple[Fit, Criterion]:
    """A model that is chosen under its own shape factors."""
    fit = choose(criterion)
    for _ in range(_CALIBRATIONS):
        if (calibrated := criterion.calibrated(fit)) is criterion:
            break
        criterion, before, fit = calibrated, fit, choose(calibrated)
        if np.array_equal(fit.units, before.units):
            break
    return fit, criterion


def among(fits: Sequence[Fit], criterion: Criterion) -> Criterion:
    """The criterion with the shape factors of the model that it chooses from these."""
    return _self_consistent(criterion, lambda goal: min(fits, key=goal.cost))[1]
