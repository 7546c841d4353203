"""The distribution of a whole panel, with the states integrated out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import Dims, Shape
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable

from pymc_matss.distributions.constraints import with_constraints_named
from pymc_matss.distributions.draws import NumPyDraw, first_row, make_variable
from pymc_matss.distributions.observations import cell_index, check_imputed, read_observed
from pymc_matss.distributions.sparsity import varying_entries
from pymc_matss.distributions.state_names import StateName, by_variable, state_names
from pymc_matss.distributions.tensors import (
    as_float_tensor,
    evaluate,
    known_value,
    shape_of,
    shape_tuple,
    whole_numbers,
)
from pymc_matss.kalman.cells import first_guess
from pymc_matss.kalman.keywords import (
    OWN,
    check_values,
    common_part,
    find_sizes,
    own_part,
    sort_keywords,
    varies,
)
from pymc_matss.kalman.matrices import Matrices
from pymc_matss.kalman.simulation import simulate
from pymc_matss.kalman.system import System
from pymc_matss.kalman.transitions import is_stationary, unstable
from pymc_matss.ops.graph import log_likelihood
from pymc_matss.ops.idiosyncratic import Varying, hashable


class _ModelDraw(NumPyDraw):
    """Parameters: the panel's shape, flat indices of imputed cells, their values, the keywords."""

    __props__ = (
        *NumPyDraw.__props__,
        "keywords",
        "start",
        "sizes",
        "varying",
        "states",
        "in_model",
    )
    dtype = "float64"

    def __init__(
        self,
        keywords: tuple[str, ...],
        start: str,
        sizes: tuple[tuple[str, int], ...],
        varying: Varying,
        states: tuple[tuple[StateName, ...], ...],
        in_model: bool,
        **rest: Any,
    ) -> None:
        self.keywords, self.start, self.sizes, self.in_model = keywords, start, sizes, in_model
        self.varying, self.states = varying, states
        super().__init__(**rest)

    def keyword_inputs(self, inputs: Sequence[Any]) -> dict[str, TensorVariable]:
        """From a node's inputs, which begin with the generator, the size and three parameters."""
        return dict(zip(self.keywords, inputs[5:], strict=True))

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        shape, _, _, *values = parameters
        given = dict(zip(self.keywords, map(np.asarray, values), strict=True))
        for name, value in given.items():
            if name not in ("W", "Psi"):  # `Matrices` checks these where they matter
                check_values(name, value, orthogonal=False)
        return simulate(Matrices(given, self.start, tuple(map(int, shape))), rng)[0]


class MatrixStateSpaceRV(_ModelDraw):
    name = "matrix_state_space"
    _print_name = ("MatrixStateSpace", r"\operatorname{MatrixStateSpace}")

    def _supp_shape_from_params(self, dist_params: Any, param_shapes: Any = None) -> Any:
        sizes = dict(self.sizes)
        return first_row(dist_params[0])[0], pt.constant(sizes["m"]), pt.constant(sizes["n"])


class MissingCellsRV(_ModelDraw):
    """The cells to impute. The panel's density covers them, so that theirs is flat.

    In place of their values it takes a first guess, which is where a sampler starts.
    """

    name = "missing_cells"
    _print_name = ("MissingCells", r"\operatorname{MissingCells}")

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        return super().draw(rng, *parameters).ravel()[parameters[1]]


def _check(given: Mapping[str, TensorVariable], start: str, sizes: Mapping[str, int]) -> None:
    """Refuse bad values in whatever is known already."""
    values = {name: known_value(tensor) for name, tensor in given.items()}
    known = {name: value for name, value in values.items() if value is not None}
    if len(known) == len(given):
        System(**{"P1": start} | common_part(known), idiosyncratic=own_part(known) or None)
        return
    if "W" in given and "W" not in known:
        drawn = evaluate(given["W"])
        if drawn is not None:
            known["W"] = drawn
    for name, value in known.items():
        if name != "Psi" or sizes["n"] > sizes["r"]:
            check_values(name, value, orthogonal="U_Y" not in given)
    stationary = {"T": start == "stationary", f"{OWN}T": f"{OWN}P1" not in given}
    for name in (name for name in known if stationary.get(name)):
        T = known[name][min(1, sizes["t"] - 1)] if varies(name, known[name]) else known[name]
        if not is_stationary(T):
            raise unstable(T, "" if name == "T" else "idiosyncratic's ")


def _describe(
    keywords: Mapping[str, Any], shape: Any, in_model: bool
) -> tuple[dict[str, Any], list[Any]]:
    """The properties of the random variable's Op, and its shape and keywords as tensors."""
    given, start = sort_keywords(keywords, lambda x: shape_of("T", as_float_tensor("T", x)))
    named = [state_names(given.get(f"{whose}Z")) for whose in ("", OWN)]
    given = {name: as_float_tensor(name, value) for name, value in given.items()}
    lengths = shape_tuple(shape)[-3:]
    if shape is not None and len(lengths) != 3:
        raise ValueError(
            f"shape or dims must give (dates, variables, units); got {len(lengths)} axes."
        )
    shapes = {name: shape_of(name, tensor) for name, tensor in given.items()}
    sizes = find_sizes(shapes, whole_numbers("the data", lengths) if lengths else None)
    if not lengths:
        if "t" not in sizes or "n" not in sizes:
            raise ValueError(
                "The matrices leave the number of dates or of units open: pass observed, dims or "
                "shape=(dates, variables, units); got none of them."
            )
        lengths = tuple(sizes[axis] for axis in "tmn")
    _check(given, start, sizes)
    cores = [",".join(f"{name}{i}" for i in range(x.ndim)) for name, x in given.items()]
    properties = {
        "keywords": tuple(given),
        "start": start,
        "sizes": tuple(sorted((axis, size) for axis, size in sizes.items() if axis != "t")),
        "varying": hashable(varying_entries(given)) if "b" in sizes else (),
        "states": tuple(
            names or tuple(by_variable("state", sizes.get(size, 0)))
            for names, size in zip(named, "sb", strict=True)
        ),
        "in_model": in_model,
        "signature": "(three),(cells),(cells)," + ",".join(f"({core})" for core in cores),
    }
    return properties, [pt.as_tensor(lengths).astype("int64"), *given.values()]


def _variable(
    kind: type, described: tuple[dict[str, Any], list[Any]], index: Any, values: Any, **options: Any
) -> Any:
    properties, (shape, *tensors) = described
    output = "(cells)" if kind is MissingCellsRV else "(time,variable,unit)"
    op = kind(**properties | {"signature": f"{properties['signature']}->{output}"})
    return make_variable(op, shape, np.asarray(index, "int64"), values, *tensors, **options)


class MatrixStateSpace(pm.distributions.Continuous):
    """The likelihood of a whole panel under a state space model, with the states integrated out.

    Write priors for the matrices, pass them here with the data, and call `pm.sample` or `fit`. The
    states are never sampled; `sample_states` draws them afterwards. The matrices are those of
    `System`, as arrays or as PyMC variables. An invalid value, such as a covariance that is not
    positive semidefinite or an explosive T under a stationary start, has log density -inf. If
    sampling fails at its initial point, `model.debug()` lists the constraints.

    Parameters
    ----------
    name : str
    **matrices
        Z, T, Q, H or H_diag, and any of R, C, D, A1, P1, W, U, Psi, U_Y, lag_rows, lag_columns,
        presample and idiosyncratic: see `System`.
    observed : (dates, m, n) array or xarray.DataArray, optional
        NaN where missing. Wholly missing rows are skipped. Cells missing from other rows become
        the variable `<name>_missing`, which `pm.sample` imputes. A DataArray is matched to `dims`
        by name and to the model's coords by label, and supplies those that the model lacks. A
        MultiIndex becomes text: ("US", "Ohio") is "US, Ohio".
    dims, shape : optional
        As for any PyMC distribution; for dates, variables and units, in that order.

    Examples
    --------
    ```py
    Y = np.random.default_rng(0).normal(size=(100, 4, 6))  # dates, variables, units
    m = Y.shape[1]
    with pm.Model():
        Lambda = matss.Stiefel("Lambda", shape=(m, 2))
        sigma = pm.HalfNormal("sigma", shape=m)
        Phi = matss.StationaryVAR("Phi", shape=(2, 2))
        matss.MatrixStateSpace("Y", Z=Lambda, H_diag=sigma**2, T=Phi, Q=np.eye(2), observed=Y)
    ```
    """

    rv_type = MatrixStateSpaceRV

    def __new__(
        cls, name: str, *, observed: Any = None, dims: Dims | None = None, **keywords: Any
    ) -> TensorVariable:
        if observed is None:
            return super().__new__(cls, name, dims=dims, in_model=True, **keywords)
        model = pm.modelcontext(None)
        if extra := keywords.keys() & {"size", "total_size", "initval", "transform"}:
            raise TypeError(
                f"An observed MatrixStateSpace takes no {min(extra)}; got one. Leave it out: the "
                "data set the shape, and are not sampled."
            )
        lagged = keywords.get("lag_rows") is not None
        values, dims, labelled = read_observed(name, observed, dims, model, lagged)
        shape, rng = keywords.pop("shape", None), keywords.pop("rng", None)
        if shape is not None and whole_numbers("shape", shape_tuple(shape)) != values.shape:
            raise ValueError(
                f"shape must be that of observed, {values.shape}; got {shape}. Leave shape out."
            )
        if isinstance(observed, pt.Variable):
            described = _describe(keywords, tuple(observed.shape), in_model=True)
        else:
            described = _describe(keywords, values.shape, in_model=True)
            # PyMC would impute every NaN of an array itself, and embed a constant in its code.
            data_name = model.name_for(f"{name}_data")
            observed = pytensor.shared(values.copy(), data_name, shape=values.shape, borrow=True)
            # On the data, they outlast PyMC's copies of the model, and go when the data do.
            observed.tag.labels = labelled.coords.to_dataset()

        index, missing = cell_index(values), np.empty(0)
        if len(index):
            cells = np.unravel_index(index, values.shape)
            missing = _variable(MissingCellsRV, described, index, first_guess(values, cells))
            labels = [
                labelled.get_index(dim).astype(str)[positions]
                for dim, positions in zip(labelled.dims, cells, strict=True)
            ]
            cell_dim = model.name_for(f"{name}_cell")
            model.add_coord(cell_dim, list(map(", ".join, zip(*labels, strict=True))))
            missing = model.register_rv(missing, f"{name}_missing", dims=(cell_dim,))
        rv = _variable(MatrixStateSpaceRV, described, index, missing, rng=rng)
        return model.register_rv(rv, name, observed=observed, dims=dims)

    @classmethod
    def dist(
        cls,
        *,
        shape: Shape | None = None,
        size: Shape | None = None,
        rng: Variable | None = None,
        **matrices: Any,
    ) -> TensorVariable:
        """The distribution outside a model; `shape` is (dates, m, n) or has batch axes first."""
        if size is None and len(shape_tuple(shape)) > 3:
            size = shape_tuple(shape)[:-3]
        in_model = matrices.pop("in_model", False)
        described = _describe(matrices, shape, in_model)
        return _variable(MatrixStateSpaceRV, described, [], np.empty(0), size=size, rng=rng)


@_logprob.register(MatrixStateSpaceRV)
def _panel_logp(
    op: MatrixStateSpaceRV, values: Sequence[TensorVariable], *inputs: Variable, **_: object
) -> TensorVariable:
    def core_logp(
        Y: TensorVariable, index: TensorVariable, cells: TensorVariable, *matrices: TensorVariable
    ) -> TensorVariable:
        if index.type.shape != (0,):
            cells = pt.switch(pt.isnan(cells), np.inf, cells)  # invalid, where NaN would be missing
            Y = pt.set_subtensor(Y.ravel()[index], cells).reshape(Y.shape)
        given = dict(zip(op.keywords, matrices, strict=True))
        return log_likelihood(Y, given, op.start, dict(op.sizes), op.varying)

    tensors, ndims = [values[0], *inputs[3:]], [3, *op.ndims_params[1:]]
    if tensors[0].ndim < 3:
        raise ValueError(
            f"The value must be (dates, variables, units); got {tensors[0].ndim} axes."
        )
    if all(x.ndim == ndim for x, ndim in zip(tensors, ndims, strict=True)):
        Y = known_value(values[0])
        if Y is not None:
            check_imputed(Y, np.asarray(evaluate(inputs[3])))
        logp, given = core_logp(*tensors), op.keyword_inputs(inputs)
        return with_constraints_named(logp, given, op.start) if op.in_model else logp
    cores = [
        pt.tensor(dtype=x.dtype, shape=x.type.shape[x.ndim - ndim :])
        for x, ndim in zip(tensors, ndims, strict=True)
    ]
    return vectorize_graph(core_logp(*cores), dict(zip(cores, tensors, strict=True)))


@_support_point.register(MatrixStateSpaceRV)
def _panel_support_point(
    op: MatrixStateSpaceRV, rv: TensorVariable, *inputs: Variable
) -> TensorVariable:
    given = op.keyword_inputs(inputs)
    batch = () if inputs[1].type == pt.NoneConst.type else tuple(inputs[1])
    zeros = pt.zeros((*batch, *op._supp_shape_from_params(inputs[2:])))
    if "D" not in given:
        return zeros
    dated = op.ndims_params[3 + op.keywords.index("D")] == 3
    return zeros + (given["D"] if dated else given["D"][..., None, :, :])


@_logprob.register(MissingCellsRV)
def _cells_logp(
    op: MissingCellsRV, values: Sequence[TensorVariable], *inputs: Variable, **_: object
) -> TensorVariable:
    return pt.zeros(values[0].shape[:-1])


@_support_point.register(MissingCellsRV)
def _cells_support_point(
    op: MissingCellsRV, rv: TensorVariable, *inputs: Variable
) -> TensorVariable:
    return inputs[4]
