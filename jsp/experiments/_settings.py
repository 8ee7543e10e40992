"""The options of one part of a sweep, and the grid of runs that they ask for."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jsp._polyak.calls import capacities, functions
from jsp._polyak.calls.problem import checked_seed, optional_settings
from jsp._polyak.method import Method, check_parts
from jsp._polyak.thresholds import Threshold
from jsp._search.compiled.slots import Slots
from jsp._utils import checks
from jsp._utils.trees import Packing, PyTree
from jsp.experiments._losses import LossMaker
from jsp.experiments._menu import Menu
from jsp.experiments._runs import Sweep
from jsp.steps import StepRule, sparse
from jsp.structures._binding import bind
from jsp.structures._layout import Layout
from jsp.structures._spectrum import Spectrum

_MENUS = {"threshold": "thresholds", "step": "steps"}


@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of `sweep`. Those from `f_hat` on are named as in `solve`."""

    sizes: list[int] | str
    thresholds: Mapping[str, Threshold]
    steps: Mapping[str, StepRule]
    f_hat: Any
    structure: Any
    refit: bool
    max_s: Any
    effort: Any
    max_steps: Any
    tol: Any
    momentum: Any
    seed: Any = 0
    warmup: Any = 0

    def overridden(self, name: str, options: Any) -> "Settings":
        """These settings with some of `solve`'s. An operator or rule gets `name`."""
        if not isinstance(options, Mapping):
            raise TypeError(
                f"options[{name!r}] must be a dict of solve's options, got {options!r}"
            )
        known = [*_MENUS, *(field.name for field in dataclasses.fields(self)[3:])]
        if unknown := [key for key in options if key not in known]:
            raise TypeError(
                f"options[{name!r}] has {unknown[0]!r}, but may have {known}"
            )
        changes: Any = {
            _MENUS.get(key, key): {name: value} if key in _MENUS else value
            for key, value in options.items()
        }
        return dataclasses.replace(self, **changes)

    def grid(
        self, make_loss: LossMaker, theta: PyTree, history: bool
    ) -> tuple[Sweep, list[tuple[int, str, str]]]:
        """The checked runs, and each one's level, operator and rule by name."""
        f_hat, aims_at_truth = self.f_hat, isinstance(self.f_hat, str)
        if aims_at_truth and f_hat != "f_star":
            raise ValueError(f'f_hat must be "f_star", a number or None, got {f_hat!r}')
        sizes, most = self._levels()
        runs = list(itertools.product(sizes, self.thresholds, self.steps))
        layout, packing = bind(self.structure, theta), Packing.of(theta)
        if isinstance(self.sizes, str) and np.size(layout.budgets.sizes) > 1:
            raise ValueError('sizes="s_star" needs a structure with one budget')
        warmup, momentum = optional_settings(self.warmup, self.momentum)
        varies = warmup is not None or isinstance(self.sizes, str)
        methods = self._methods(sizes, varies, layout, packing)
        reaches = np.array([method.reach or 0 for method in methods], np.int32)
        looks_ahead = reaches.all() and not self.refit
        if warmup is None and isinstance(layout.units, Spectrum):
            spectra = {functions.for_ranks_up_to(m, most).layout.units for m in methods}
            if len(spectra) == 1:  # The runs share a layout, so all must agree.
                layout = dataclasses.replace(layout, units=spectra.pop())
        return Sweep(
            np.array([s for s, _, _ in runs], np.int32),
            Menu.of([method.threshold for method in methods]),
            Menu.of([method.rule for method in methods]),
            reaches if reaches.any() else None,
            make_loss,
            layout,
            Slots.of(layout, packing.size, layout.capacity(most))
            if self.refit
            else None,
            capacities.wanted(layout, most, None, reaches) if looks_ahead else None,
            None if f_hat is None or aims_at_truth else checks.finite("f_hat", f_hat),
            checks.nonnegative("tol", self.tol),
            checks.nonnegative("effort", self.effort),
            checked_seed(self.seed),
            warmup,
            momentum,
            aims_at_truth,
            isinstance(self.sizes, str),
            checks.static_count("max_steps", self.max_steps),
            history,
        ), runs

    def _levels(self) -> tuple[list[int], int]:
        """The levels, and a bound on them. Under "s_star", that is the one level."""
        sizes, most = self.sizes, self.max_s
        most = None if most is None else checks.static_count("max_s", most)
        if isinstance(sizes, str):
            if sizes != "s_star" or most is None:
                raise ValueError(
                    'sizes must be a list of integers, or "s_star" with a max_s, got '
                    f"{sizes!r} with max_s={most}"
                )
            return [most], most
        if most is not None and most < max(sizes):
            raise ValueError(f"s = {max(sizes)} exceeds max_s = {most}")
        return sizes, max(sizes) if most is None else most

    def _methods(
        self, sizes: list[int], varies: bool, layout: Layout, packing: Packing
    ) -> list[Method]:
        """The method of each run in turn. If s `varies`, no operator may fix it."""
        x = jax.ShapeDtypeStruct((packing.size,), packing.dtype)
        levels = [
            jax.ShapeDtypeStruct((), np.int32) if varies else np.int32(s) for s in sizes
        ]
        given = [check_parts(each, None)[0] for each in self.thresholds.values()]
        rules = [check_parts(None, each)[1] or sparse() for each in self.steps.values()]
        return [
            functions.traced_method(threshold, rule, layout, x, s)
            for s, threshold, rule in itertools.product(levels, given, rules)
        ]
