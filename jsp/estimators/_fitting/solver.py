"""Running the refit search so that a table's sizes and folds share one program."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.experimental
import numpy as np
from jax import Array
from scipy import sparse

from jsp import structures
from jsp._base import snapshots
from jsp._base.trees import Affine, Packing
from jsp._compile import program
from jsp._matrices import as_design
from jsp._matrices.dense import Dense
from jsp._solvers import iteration, loop
from jsp._solvers.solution import Status
from jsp._solvers.subset.search import Search
from jsp._solvers.subset.slots import Slots
from jsp.estimators._data.columns import SMALL_TABLE
from jsp.estimators._fitting.refit import Point, Refitter
from jsp.losses._inputs import stored
from jsp.losses._linear import LinearObjective
from jsp.losses._predictor import Model, Placement
from jsp.structures._binding import bind

# The units that the first program holds. Each costs time at every size, so it has as
# many as the automatic search commonly reaches.
_FEW_ROWS = 128
_CAPACITY_FOR_FEW_ROWS, _CAPACITY_FOR_SMALL_TABLES, _CAPACITY = 16, 32, 48
_ORDINARY_PARAMETERS = 256  # With wide units, it holds no more coefficients than this.
_LARGEST_DOUBLED = 128  # Larger capacities lie closer together, since solves are slow.


class Solved(NamedTuple):
    point: Point
    steps: int
    converged: bool


class Options(NamedTuple):
    s: Any
    thorough: Any
    effort: Any
    seed: Any


def search(
    model: Model, slots: Slots, x: Array, options: Options, max_steps: int
) -> tuple[Array, Array, Array]:
    """The best flat vector found, the steps taken and the status."""
    s, thorough, effort, seed = options
    objective = LinearObjective(model, Packing.of(x))
    method = iteration.Method(*iteration.check_parts(None, None), slots.layout)
    solver = Search(objective, method, slots, None, effort, seed, thorough)
    step = functools.partial(solver.step, s=s)
    state: Any = loop.run(step, solver.init(x, s), max_steps, None, False)[0]
    return state.x, state.steps, state.status


_search = program(static_argnames=("max_steps",))(search)


class Solver:
    """A sample's loss on the device."""

    def __init__(self, refitter: Refitter) -> None:
        self._refitter, self._settings = refitter, refitter.settings
        self._form, matrix = refitter.columns.form, refitter.columns.padded()
        dtype, null = self._form.dtype, refitter.null
        self._room = self._settings.room(len(null.coef))
        with self.precision():
            if sparse.issparse(matrix):
                design = as_design(matrix, dtype)
            else:
                design = Dense(snapshots.adopt(matrix))
            shape = design.shape[1], len(null.coef)
            self.model = Model(
                design,
                stored(self.datafit(refitter.sample.shares), dtype),
                Placement(*shape, self._settings.intercept),
                stored(refitter.alpha, dtype),
            )
            rest = np.empty(null.flat.size, dtype)
            self._size = shape[0] * shape[1] + rest.size
            theta = Affine(np.empty(shape, dtype), rest)
            self._layout = bind(self._structure(shape[0]), theta)
        self.slots = functools.cache(
            functools.partial(Slots.of, self._layout, self._size)
        )

    @contextlib.contextmanager
    def precision(self) -> Iterator[None]:
        """Allow this thread float64 if the table needs it, on a device that has it."""
        with contextlib.ExitStack() as stack:
            if self._form.precise:
                scoped: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
                stack.enter_context(scoped.enable_x64(True))
                if jax.default_backend() not in ("cpu", "gpu"):
                    stack.enter_context(jax.default_device(jax.devices("cpu")[0]))
            yield

    def datafit(self, shares: np.ndarray) -> Any:
        """In NumPy, with rows of no weight as padding."""
        family, padding = self._settings.family, (0, self._form.rows - len(shares))
        y = np.pad(self._clipped_y, (padding, (0, 0)), mode="edge")
        return family.datafit(y, np.pad(shares, padding))

    @functools.cached_property
    def _clipped_y(self) -> np.ndarray:
        refitter = self._refitter
        return self._settings.family.clipped(refitter.y, refitter.sample.shares)

    def capacity(self, size: int) -> int:
        """The most units of the program that solves this size."""
        least = _CAPACITY
        if self._form[:2] == SMALL_TABLE:
            least = _CAPACITY_FOR_SMALL_TABLES
        elif self._form.rows <= _FEW_ROWS:
            least = _CAPACITY_FOR_FEW_ROWS
        width = self._settings.widest * self.model.placement.outputs
        least = min(least, max(_ORDINARY_PARAMETERS // width, 4))
        step = 2 ** (size - 1).bit_length() // (1 if size <= _LARGEST_DOUBLED else 4)
        return min(least if size <= least else -(-size // step) * step, self._room)

    def solve(self, size: int, start: Point, thorough: bool) -> Solved:
        """Unless it is `thorough`, the search makes no restart and no dear screen."""
        options, most = self.options(size, thorough), self._settings.max_iter
        with self.precision():
            slots = self.slots(self.capacity(size))
            found = _search(
                self.model, slots, self.flat(start), options, max_steps=most
            )
            x, steps, status = jax.device_get(found)
        return Solved(self.point(x), int(steps), bool(status == Status.CONVERGED))

    def options(self, size: int, thorough: bool) -> Options:
        effort = np.float32(self._settings.effort * thorough)
        seed = np.int32(self._settings.seed)
        return Options(np.int32(size), np.bool_(thorough), effort, seed)

    def flat(self, point: Point) -> np.ndarray:
        point, placement = self._refitter.recentred(point, -1), self.model.placement
        x = np.zeros(self._size, self._form.dtype)
        x[: placement.size].reshape(placement.features, -1)[point.support] = (
            point.coef.T
        )
        x[placement.size :] = np.append(point.intercept, point.cuts)
        return x

    def point(self, x: np.ndarray) -> Point:
        refitter, placement = self._refitter, self.model.placement
        table = x[: placement.size].reshape(placement.features, -1)
        support = np.flatnonzero(table[: refitter.columns.usable.size].any(axis=1))
        point = refitter.null.like(x[placement.size :].astype(float))
        point = point._replace(support=support, coef=table[support].T.astype(float))
        return refitter.completed(refitter.recentred(point, 1))

    def _structure(self, columns: int) -> Any:
        settings, padding = self._settings, (0, columns - self._settings.forced.size)
        options: dict[str, Any] = {}
        if settings.forced.any():
            options["free"] = np.pad(settings.forced, padding)
        if settings.lower is None and settings.upper is None:
            options["nonnegative"] = settings.positive
        else:
            spread = self._refitter.columns.moments.scale
            if (bounds := self._refitter.bounds(slice(None), spread)) is not None:
                padded = np.pad(bounds, ((0, 0), (0, 0), padding))
                options["lower"], options["upper"] = padded.transpose(0, 2, 1)
        if settings.widest > 1:
            # Forced columns and padding stand alone, so that they widen no group.
            labels = -1 - np.arange(columns)
            optional = np.flatnonzero(~settings.forced)
            labels[optional] = settings.unit_of[optional]
            return structures.groups(labels, **options)
        several = self.model.placement.outputs > 1
        return (structures.rows if several else structures.entries)(**options)
