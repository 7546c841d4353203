"""Costly terms of the log density, in the cheapest form that is exact along a trajectory.

A form has `inputs`, which stay the same along the trajectory, a `logp` in terms of them and of the
model's value variables, and `values` for the inputs at a point. Constants may be left out.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from pymc_matss._compiled.linalg import CONSTRAINT_TOLERANCE
from pymc_matss._types import Array
from pymc_matss.distributions.block import Block, in_value_variables, point_function
from pymc_matss.distributions.tensors import depends_on
from pymc_matss.kalman.column_statistics import column_statistics
from pymc_matss.kalman.idiosyncratic.columns import times
from pymc_matss.kalman.idiosyncratic.dense import outside_basis
from pymc_matss.kalman.whitened import Whitened
from pymc_matss.ops.graph import log_likelihood
from pymc_matss.steps.base import Point
from pymc_matss.steps.block.structure import COLUMN_KEYWORDS, has_dense_Psi, variable_behind
from pymc_matss.steps.keywords import keywords_of

_OF_THE_DATA = ("D", "cells", "lag_rows", "lag_columns", "presample")


class Likelihood:
    """A panel's, as the model has it."""

    def __init__(self, model: pm.Model, block: Block) -> None:
        self.inputs: list[Any] = []
        self.logp = model.logp([block.rv])

    def values(self, point: Point) -> list[Array]:
        return []

    def completed(self, start: Point, end: Point) -> Point:
        """The end of a trajectory, with whatever this form moved along."""
        return end

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("inputs", "logp")}


class CellsFollowingMean(Likelihood):
    """The imputed cells keep their distance from D as it moves; that has a Jacobian of one.

    Held fixed instead, the cells of a series with little or no data would pin its intercept.
    """

    def __init__(self, model: pm.Model, block: Block) -> None:
        cells, self._keywords = model.rvs_to_values[block.missing], keywords_of(model, block)
        self._name, self._index = cells.name, block.cells[-block.keywords["D"].ndim :]
        D = in_value_variables(model, {"D": block.keywords["D"]})["D"]
        self.inputs = [cells.type()]
        following = cells.type.filter_variable(self.inputs[0] + D[self._index])
        self.logp = graph_replace(model.logp([block.rv]), {cells: following})

    def values(self, point: Point) -> list[Array]:
        return [point[self._name] - self._keywords(point)["D"][self._index]]

    def completed(self, start: Point, end: Point) -> Point:
        return end | {self._name: self.values(start)[0] + self._keywords(end)["D"][self._index]}


class Projected(Likelihood):
    """While W stands still, the data are projected onto it only once.

    A dense Psi may change by a factor alone. `log_factors` has those of the scaled variables. With
    own states the other columns need a filter too, so they are kept, whitened, after the first r.
    """

    def __init__(
        self, model: pm.Model, block: Block, log_factors: Mapping[TensorVariable, TensorVariable]
    ) -> None:
        self._block, self._keywords = block, keywords_of(model, block)
        n, r = block.sizes["n"], block.sizes["r"]
        given, X = in_value_variables(model, block.keywords), pt.dtensor3()
        left = {k: x for k, x in given.items() if k not in (*_OF_THE_DATA, *COLUMN_KEYWORDS)}
        behind = {name: variable_behind(x) for name, x in block.keywords.items()}
        self.inputs, self._holds_U = [X], "U_Y" in given or behind.get("U") in log_factors
        if self._holds_U:
            self.inputs.append(pt.dmatrix())
            left["U"] = self.inputs[-1] * pt.exp(log_factors.get(behind.get("U"), 0.0))
        elif "U" in given:
            left["U"] = given["U"]
        Psi = pt.constant(np.ones(1))
        if has_dense_Psi(block):
            Psi = Psi * pt.exp(log_factors.get(behind["Psi"], 0.0))
        elif "Psi" in given:
            Psi = given["Psi"][..., None]
        if "b" in block.sizes:
            left |= {"W": np.eye(n, r), "Psi": Psi[0]}
            self.logp = log_likelihood(X, left, block.start, block.sizes, block.rv.owner.op.varying)
            return
        self.inputs.append(squares := pt.dmatrix())
        variances = pt.switch(pt.isnan(X[..., 0]), 1.0, given["H_diag"] * Psi)
        deviance = (squares / variances + (n - r) * pt.log(variances)).sum() if n > r else 0.0
        self.logp = log_likelihood(X, left, block.start, block.sizes | {"n": r}) - deviance / 2

    @staticmethod
    def allows(
        block: Block, moving: Collection[TensorVariable], scaled: Collection[TensorVariable]
    ) -> bool:
        tensors = block.tensors
        fixed = [tensors[name] for name in ("W", "U_Y", *_OF_THE_DATA) if name in tensors]
        if has_dense_Psi(block) and variable_behind(tensors["Psi"]) not in scaled:
            fixed.append(tensors["Psi"])
        free = block.model.free_RVs
        changes = any(depends_on(fixed, rv, free) for rv in (*moving, *scaled))
        pays = (
            has_dense_Psi(block) or "U_Y" in tensors if "b" in block.sizes else "H_diag" in tensors
        )
        return pays and not changes

    def values(self, point: Point) -> list[Array]:
        given = self._keywords(point)
        matrices, Y = self._block.refreshed().bind(given)
        unwhiten = matrices.unwhiten
        U = [unwhiten.T @ unwhiten] if self._holds_U else []
        if matrices.own is not None:
            basis = np.hstack([matrices.J[0] @ unwhiten, outside_basis(matrices)])
            return [times(Y - given.get("D", 0.0), basis), *U]
        data = Whitened(matrices, Y)
        X, squares = data.X[..., : len(unwhiten)] @ unwhiten, data.data.squares
        X[~data.observed] = np.nan
        if "Psi" in given and given["Psi"].ndim < 2:
            squares = squares * given["Psi"][..., None]
        return [X, *U, squares]


class Summarised(Likelihood):
    """While only W, U, a dense Psi or U_Y move, the column statistics stand in for the data."""

    def __init__(self, model: pm.Model, block: Block) -> None:
        self._block, self._keywords = block, keywords_of(model, block)
        n, r = block.sizes["n"], block.sizes["r"]
        given = in_value_variables(
            model, {k: x for k, x in block.keywords.items() if k in COLUMN_KEYWORDS}
        )
        self.inputs = [pt.dmatrix(), pt.dmatrix(), pt.dscalar(), pt.dscalar()]
        innovations, errors, rows, diffuse = self.inputs
        W, U = given.get("W", np.eye(n)), given.get("U", pt.eye(r))
        if has_dense_Psi(block):
            off_span = np.eye(n) - W @ W.T
            given["U_Y"] = W @ U @ W.T + off_span @ given["Psi"] @ off_span

        if "U_Y" in given:
            whitener, log_U_Y = _inverse_root(given["U_Y"], n)
            weighted = whitener.T @ (whitener @ W)
            precision = W.T @ weighted
            root, log_precision = _inverse_root(precision, r)
            J = weighted @ (root.T @ root)  # takes a row to its r columns
            deviance = rows * log_U_Y + diffuse * log_precision
            deviance += (whitener @ errors * whitener).sum() - (J.T @ errors @ J * precision).sum()
        else:
            root, log_U = _inverse_root(U, r)
            J, precision = W, root.T @ root
            deviance = (rows - diffuse) * log_U - (errors @ W * W).sum()
        J = pt.concatenate([J, np.eye(r)])
        self.logp = -(deviance + (J.T @ innovations @ J * precision).sum()) / 2
        if "W" in given and "U_Y" not in block.keywords:
            error = abs(W.T @ W - np.eye(r)).max()
            self.logp += pt.switch(error <= CONSTRAINT_TOLERANCE, 0.0, -np.inf)

    def values(self, point: Point) -> list[Array]:
        block, given = self._block.refreshed(), self._keywords(point)
        statistics = column_statistics(given, block.start, block.filled(given), block.sizes["r"])
        return [np.asarray(x, float) for x in statistics[:4]]


class ScaledPrior(Likelihood):
    """With its Jacobian, the prior of an inverse Wishart variable that changes by a factor."""

    def __init__(self, model: pm.Model, rv: TensorVariable, log_factor: TensorVariable) -> None:
        degrees, scale = rv.owner.op.dist_params(rv.owner)
        self._read = point_function(model, {"degrees": degrees, "scale": scale, "value": rv})
        self.inputs = power, trace = [pt.dscalar(), pt.dscalar()]
        self.logp = -(power * log_factor + trace * pt.exp(-log_factor)).sum() / 2

    def values(self, point: Point) -> list[Array]:
        degrees, scale, value = self._read(point).values()
        return [np.asarray(degrees * len(value)), np.asarray(np.linalg.solve(value, scale).trace())]


def _inverse_root(covariance: TensorVariable, size: int) -> tuple[TensorVariable, TensorVariable]:
    """K with K' K the inverse, and the log determinant; NaN unless it is positive definite."""
    lower = pt.linalg.cholesky(covariance)
    root = pt.linalg.solve_triangular(lower, np.eye(size), lower=True)
    return root, 2 * pt.log(pt.diagonal(lower)).sum()
