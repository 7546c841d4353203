"""Step sizes that tune themselves."""

from typing import NamedTuple

import numpy as np


class StepSize(NamedTuple):
    """Dual averaging (Hoffman and Gelman, 2014) towards an acceptance rate."""

    first: float
    target: float = 0.8
    largest: float = np.inf
    count_so_far: int = 0
    shortfall: float = 0.0
    log_average: float = 0.0

    def size(self, tuning: bool) -> float:
        if not self.count_so_far:
            return self.first
        if not tuning:
            return float(np.exp(self.log_average))
        exploring = np.log(2 * self.first) - self.shortfall * np.sqrt(self.count_so_far) / 0.05
        return float(np.exp(min(exploring, np.log(self.largest))))

    def updated(self, acceptance: float) -> "StepSize":
        count = self.count_so_far + 1
        shortfall = self.shortfall + (self.target - acceptance - self.shortfall) / (count + 10)
        moved = self._replace(count_so_far=count, shortfall=shortfall)
        change = count**-0.75 * (np.log(moved.size(tuning=True)) - self.log_average)
        return moved._replace(log_average=self.log_average + change)
