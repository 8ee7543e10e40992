"""The loss's quadratic model on a few columns."""

import numpy as np

from jsp._fitting.problem import Problem, SparsePoint
from jsp._search.numpy import control


def depth(problem: Problem) -> int:
    """The number of parameters that one column has in a model's Hessian."""
    many = problem.outputs > control.SEPARATE_OUTPUTS
    shared = problem.quadratic or (many and problem.datafit.separable)
    return 1 if shared else problem.outputs


def shared_curvature(curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Row weights, and a factor for each output, whose product is about `curvature`."""
    totals = curvature.sum(axis=1) + np.finfo(float).tiny ** 0.5
    return (curvature / totals[:, None]).mean(axis=0), totals


class QuadraticModel:
    """The loss's second-order expansion at a point, on some columns.

    The parameters are the free ones, the intercepts, and then each column's. Outputs
    that share the Hessian lie side by side, each scaled to fit it.

    Attributes:
        values: (parameters, outputs side by side), as is `slope`.
        bounds: The least and greatest values on a first axis, or None.
    """

    def __init__(
        self,
        problem: Problem,
        point: SparsePoint,
        columns: np.ndarray,
        ridges: object = None,
    ) -> None:
        self._problem, self._columns = problem, columns
        loss = problem.restricted(columns, ridges)
        at = loss.at(problem.flat(point, columns))
        table, free = loss.split(np.arange(at.z.size))
        self._scale = np.ones(1)
        if depth(problem) == problem.outputs:
            order = np.append(free, table.T)
            self._order, self.hessian = order[:, None], loss.hessian(at)
            if problem.outputs > 1 or free.size:
                self.hessian = self.hessian[order][:, order]
        elif problem.quadratic:
            self._order, self.hessian = table.T, loss.hessian(at)
        else:
            curvature = problem.datafit.diagonal(at.eta, point.free)[0]
            weights, totals = shared_curvature(curvature)
            ridge = np.diag(loss.ridge[table[0]] / totals.mean())
            self.hessian = loss.block.gram(weights) + ridge
            self._order, self._scale = table.T, np.sqrt(totals)
        self.values = at.z[self._order] * self._scale
        self.slope = loss.gradient(at)[self._order] / self._scale
        self.bounds = None
        if loss.bounds is not None:
            self.bounds = loss.bounds[:, self._order] * self._scale

    def point(self, values: np.ndarray) -> SparsePoint:
        z = np.empty(values.size)
        z[self._order] = values / self._scale
        point, order = self._problem.point(z, self._columns), np.argsort(self._columns)
        return point._replace(support=self._columns[order], coef=point.coef[:, order])
