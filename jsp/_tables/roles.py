"""What the parameters say of each column: its group, its bounds, if it is forced."""

import graphlib
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jsp._fitting.hierarchy import MAIN, Hierarchy
from jsp._tables import labels
from jsp._tables.inputs import is_integer, listed
from jsp._utils import checks


class Roles(NamedTuple):
    """Each column's unit, whether it is forced, and its bounds, which may be ±∞.

    Attributes:
        hierarchy: Which units need which, or None.
    """

    unit_of: np.ndarray
    forced: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    hierarchy: Hierarchy | None

    @classmethod
    def of(cls, model: Any) -> "Roles":
        """The roles of the user's columns, from an estimator's parameters."""
        names, d = getattr(model, "feature_names_in_", None), model.n_features_in_
        _check_labels(model)
        unit_of = _units(_in_column_order("groups", model.groups, names), d)
        forced = _forced(model.always_select, names, unit_of)
        if hierarchy := _hierarchy(model, unit_of):
            forced = np.isin(unit_of, hierarchy.closed(unit_of[forced]))
        roles = cls(
            unit_of,
            forced,
            _bounds("lower", model.lower, names, np.full(d, -np.inf)),
            _bounds("upper", model.upper, names, np.full(d, np.inf)),
            hierarchy,
        )
        roles._check_bounds(labels.noted(model) if names is None else names)
        return roles

    def signed(self, positive: bool) -> np.ndarray:
        """A mask of the columns whose coefficients may have one sign only."""
        return (positive & ~self.forced) | (self.lower == 0) | (self.upper == 0)

    def _check_bounds(self, names: Any) -> None:
        excludes_zero = (self.lower > 0) | (self.upper < 0)
        no_room = (self.lower == np.inf) | (self.upper == -np.inf)
        for wrong, why in [
            ((self.lower > self.upper) | no_room, "lower must not be above upper"),
            (
                excludes_zero & ~self.forced,
                "bounds must include zero, the coefficient of a column that is not "
                "chosen, unless the column is in always_select",
            ),
        ]:
            if wrong.any():
                i = int(wrong.argmax())
                raise ValueError(
                    f"{why}, but column {i if names is None else names[i]!r} has "
                    f"lower={self.lower[i]:g} and upper={self.upper[i]:g}"
                )


def _hierarchy(model: Any, unit_of: np.ndarray) -> Hierarchy | None:
    """The units' hierarchy, from `requires`."""
    names, requires = getattr(model, "feature_names_in_", None), model.requires
    if requires is None:
        return None
    if not isinstance(requires, Mapping):
        raise ValueError(
            f"requires must be a dict, such as {{'a:b': ['a', 'b']}}, got {requires!r}"
        )
    items = [[key, each] for key in requires for each in listed(requires[key])]
    flat = [item for pair in items for item in pair]
    if (noted := labels.noted(model)) is not None:
        for item in flat:
            labels.check_position("requires", item, noted)
    pairs = unit_of[_positions("requires", flat, names, unit_of.size)].reshape(-1, 2)
    given = dict(zip(pairs.ravel().tolist(), flat, strict=True))
    pairs, order = pairs[pairs[:, 0] != pairs[:, 1]], graphlib.TopologicalSorter[int]()
    for unit, needed in pairs.tolist():
        order.add(unit, needed)
    try:
        order.prepare()
    except graphlib.CycleError as error:
        circle = [given[unit] for unit in error.args[1][1:]]
        raise ValueError(
            f"requires makes the columns {circle} need each other: give them one label "
            "in groups instead"
        ) from None
    kinds = np.full(unit_of.max() + 1, MAIN, np.int8)
    return Hierarchy.flat(kinds).linked(*pairs.T) if pairs.size else None


def _check_labels(model: Any) -> None:
    """Check that integers meant as positions do not contradict X's integer labels."""
    if (noted := labels.noted(model)) is None:
        return
    for name in "always_select", "groups", "lower", "upper":
        value = getattr(model, name)
        labels.check_index(name, value, noted)
        is_list = name == "always_select" and value is not None
        if is_list or isinstance(value, Mapping):
            for item in listed(value):
                labels.check_position(name, item, noted)


def _is_named_series(value: Any) -> bool:
    is_series = hasattr(value, "iloc") and value.ndim == 1
    return is_series and all(isinstance(label, str) for label in value.index)


def _in_column_order(name: str, value: Any, names: Any) -> Any:
    """Line up a pandas Series that is indexed by column name with X's columns."""
    if names is None or not _is_named_series(value):
        return value
    if sorted(value.index) != sorted(names):
        raise ValueError(f"the index of {name} must name each column of X once")
    return value[list(names)]


def _units(groups: Any, features: int) -> np.ndarray:
    """Each column's unit, numbered in order of appearance."""
    if groups is None:
        return np.arange(features)
    given = listed(groups)
    if not all(is_integer(label) or isinstance(label, str) for label in given):
        raise ValueError("groups must hold one integer or string for each column of X")
    if len(given) != features or isinstance(groups, dict | set):
        raise ValueError(
            f"groups must list a label for each of the {features} columns of X, got a "
            f"{type(groups).__name__} of {len(given)}"
        )
    number_of = {label: i for i, label in enumerate(dict.fromkeys(given))}
    return np.array([number_of[label] for label in given])


def _forced(always_select: Any, names: Any, unit_of: np.ndarray) -> np.ndarray:
    """A mask of the columns named, and of the rest of their groups."""
    items, d = [] if always_select is None else listed(always_select), unit_of.size
    if len(items) == d and all(isinstance(item, bool | np.bool_) for item in items):
        mask = listed(_in_column_order("always_select", always_select, names))
        return np.isin(unit_of, unit_of[np.array(mask)])
    if len(items) == d > 2 and all(is_integer(i) and i in (0, 1) for i in items):
        raise ValueError("always_select holds 0s and 1s: give a mask as booleans")
    return np.isin(unit_of, unit_of[_positions("always_select", items, names, d)])


def _positions(name: str, items: list[Any], names: Any, d: int) -> list[int]:
    """The positions of the columns given by name or by index."""
    for item in items:
        if isinstance(item, str) and names is None:
            raise ValueError(f"{name} names {item!r}, but X has no column names")
        if not (isinstance(item, str) or (is_integer(item) and -d <= item < d)):
            raise ValueError(
                f"{name} must hold column names or indices below {d}, or else one "
                f"entry for each column, got {item!r}"
            )
    named = [item for item in items if isinstance(item, str)]
    found = iter(checks.named_positions(name, named, names if named else ()))
    return [next(found) if isinstance(item, str) else item for item in items]


def _bounds(name: str, given: Any, names: Any, unbounded: np.ndarray) -> np.ndarray:
    """Each column's bound, from one number, a list, or a mapping of some columns."""
    if given is None:
        return unbounded
    bounds, at = unbounded.copy(), list(range(unbounded.size))
    if isinstance(given, Mapping) or (names is not None and _is_named_series(given)):
        at = _positions(name, [key for key, _ in given.items()], names, bounds.size)
        values = [value for _, value in given.items()]
    else:
        values = listed(given)
        if np.ndim(given) and len(values) != bounds.size:
            raise ValueError(
                f"{name} must be a number, a dict, or a list with an entry for each of "
                f"the {bounds.size} columns of X, got {len(values)} entries"
            )
    for value in values:
        real = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if value is not None and not (real and value == value):
            raise ValueError(f"{name} must hold numbers or None, got {value!r}")
    bounds[at] = [unbounded[0] if value is None else value for value in values]
    return bounds
