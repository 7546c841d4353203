"""A model with idiosyncratic states, bound to data whose rows are whole or wholly missing."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pymc_matss._compiled.linalg import log_diagonal
from pymc_matss._types import Array
from pymc_matss.kalman.draws_as_columns import one_by_one, side_by_side
from pymc_matss.kalman.idiosyncratic.columns import ColumnSplit
from pymc_matss.kalman.idiosyncratic.group import Data
from pymc_matss.kalman.idiosyncratic.paths import Paths, draw_paths
from pymc_matss.kalman.idiosyncratic.sparse import Backward, SparseFilter
from pymc_matss.kalman.idiosyncratic.systems import Systems, Varying
from pymc_matss.kalman.kernels.filter import LOG_TWO_PI
from pymc_matss.kalman.matrices import Matrices


class TwoFilters:
    """The data Y have had their own lags removed. Only a gradient needs `varying`."""

    def __init__(self, matrices: Matrices, Y: Array, varying: Varying | None = None) -> None:
        self.matrices, self.split, self._Y = matrices, ColumnSplit(matrices), Y
        self.rows = self.split.of_data(Y, matrices.stacks.D)
        self.observed = self.rows.observed
        self.systems = Systems(matrices, varying or {})

    @cached_property
    def inside(self) -> SparseFilter:
        return SparseFilter(self.systems.inside, self.observed)

    @cached_property
    def outside(self) -> SparseFilter:
        return SparseFilter(self.systems.outside, self.observed)

    @cached_property
    def data(self) -> tuple[Data, Data]:
        """The columns inside and outside, with their means."""
        matrices, split = self.matrices, self.split
        C, A1 = matrices.C[..., : matrices.r], matrices.A1[:, : matrices.r]
        outside = Data(self.rows.outside, width=split.width)
        if (own := matrices.given.get("idiosyncratic_A1")) is not None:
            A1, outside = (
                np.vstack([A1, split.inside(own)]),
                outside._replace(A1=split.outside(own)),
            )
        return Data(self.rows.inside, C, A1, matrices.r), outside

    @property
    def informative_rows(self) -> int:
        """The observed rows, less one for each diffuse row of the own states."""
        return int(self.observed.sum() - self.systems.own.flat.sum())

    def loglik_from(self, squares: float) -> float:
        """The log-likelihood, given the sum of the squared innovations of both filters."""
        matrices, rank = self.matrices, self.split.rank
        deviance = squares + self.observed.sum() * matrices.n * LOG_TWO_PI
        deviance += self.informative_rows * matrices.columns.log_determinant[0]
        deviance += 2 * len(matrices.flat_rows) * log_diagonal(matrices.K)
        deviance += matrices.r * self.inside.log_determinant
        return -0.5 * float(deviance + (rank and rank * self.outside.log_determinant))

    def innovations(self) -> tuple[Array, Array]:
        """Inside and outside, standardised, with a diffuse start at its estimate."""
        inside, outside = self.data
        rest = self.outside.innovations(outside) if self.split.rank else outside.columns
        return self.inside.innovations(inside), rest

    def loglik(self) -> float:
        return self.loglik_from(sum(np.vdot(V, V) for V in self.innovations()))

    def precision_times_data(self) -> Array:
        """(dates, m, n): the precision of all cells times the data less their mean."""
        inside, outside = self.data
        rest = self.outside.precision_times(outside) if self.split.rank else outside.columns
        return self.split.pulled_back(self.inside.precision_times(inside), rest)

    def _smoothed(self, inside: Data, outside: Data, count: int) -> Paths:
        """For `count` sets of columns side by side."""
        matrices, split, s = self.matrices, self.split, self.matrices.s
        assert matrices.own is not None
        first = Backward(*(one_by_one(x, count) for x in self.inside.smooth(inside)))
        second = Backward(*(x[..., :0] for x in first))
        if split.rank:
            second = Backward(*(one_by_one(x, count) for x in self.outside.smooth(outside)))
        u, stacks, own = split.joined(first.u, second.u), matrices.stacks, matrices.own
        return Paths(
            first.states[:, :, :s] @ matrices.unwhiten,
            split.joined(first.states[:, :, s:], second.states),
            stacks.H @ u if matrices.form.full_H else stacks.H.mT * u,
            stacks.Q @ (stacks.R.mT @ first.G[:, :, :s]) @ matrices.unwhiten,
            own.Q @ split.joined(own.R.mT @ first.G[:, :, s:], _shocked(own.R, second.G, split)),
        )

    def mean_paths(self) -> Paths:
        """Their mean given the data, as one draw."""
        return self._smoothed(*self.data, 1)

    def draw_paths(
        self, rng: np.random.Generator, count: int = 1, shifts: Array | None = None
    ) -> Paths:
        """By the simulation smoother. Draw i conditions on the data plus `shifts[i]`."""
        matrices = self.matrices
        drawn = draw_paths(matrices, rng, count)
        gaps = self._Y - matrices.signal(drawn.states, drawn.own) - drawn.errors
        gaps[:, ~self.observed] = 0.0
        if shifts is not None:
            gaps += shifts
        parts: tuple[Callable[[Array], Array], ...] = self.split.inside, self.split.outside
        inside, outside = (Data(side_by_side(part(gaps))) for part in parts)
        return Paths(*map(np.add, drawn, self._smoothed(inside, outside, count)))

    def last_state(self) -> dict[str, Array]:
        """The keywords of a start at the last date, given the data."""
        (inside, outside), s = self.data, self.matrices.s
        mean, stacked = self.inside.last_state(inside)
        rest, own_P1 = mean[s:, :0], stacked[s:, s:]
        if self.split.rank:
            rest, own_P1 = self.outside.last_state(outside)
        return {
            "A1": mean[:s] @ self.matrices.unwhiten,
            "P1": stacked[:s, :s],
            "idiosyncratic_A1": self.split.joined(mean[s:], rest),
            "idiosyncratic_P1": own_P1,
            "stacked_P1": stacked,
        }


def _shocked(R: Array, G: Array, split: ColumnSplit) -> Array:
    return R.mT @ G if split.rank else G
