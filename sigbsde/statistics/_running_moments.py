"""The moments of a stream of draws, in a memory that does not grow."""

import numpy as np
from scipy.special import stdtrit

from sigbsde._types import Array
from sigbsde.statistics._scrambles import Sums, standard_error


class RunningMoments:
    """The first four moments of each column of the draws, which have a row for each path.

    Draws may be independent, or come in batches from scrambled Sobol points.
    """

    def __init__(self) -> None:
        self.n = 0
        self._centre: Array = np.zeros(())
        self._sums: Array = np.zeros(())
        self.least, self.greatest = np.array(np.inf), np.array(-np.inf)
        # Of such batches: the paths, their sum's variance, and Σ variance² / degrees of freedom.
        self._n_even, self._even_variance, self._even_doubt = 0, np.zeros(()), np.zeros(())

    def add(self, draws: Array, n_scrambles: int = 0) -> None:
        """Add independent draws, or those of so many scrambles, one scramble after another."""
        if n_scrambles:
            means = Sums.of(draws.T, range(n_scrambles)).means
            variance = (len(draws) * standard_error(means)) ** 2
            self._n_even = self._n_even + len(draws)
            self._even_variance = self._even_variance + variance
            self._even_doubt = self._even_doubt + variance**2 / (n_scrambles - 1)
        if not self.n:
            self._centre = draws.mean(axis=0)
        self.n += len(draws)
        self.least = np.minimum(self.least, draws.min(axis=0))
        self.greatest = np.maximum(self.greatest, draws.max(axis=0))
        self._sums = self._sums + [((draws - self._centre) ** p).sum(axis=0) for p in range(1, 5)]

    @property
    def mean(self) -> Array:
        return self._centre + self._sums[0] / self.n

    @property
    def variance(self) -> Array:
        return np.maximum(self._sums[1] - self._sums[0] ** 2 / self.n, 0) / max(self.n - 1, 1)

    @property
    def stderr(self) -> Array:
        return np.sqrt(self.variance * (self.n - self._n_even) + self._even_variance) / self.n

    @property
    def n_effective(self) -> Array:
        """The effective number of paths behind the variance, (Σ d²)² / Σ d⁴ for deviations d."""
        return np.maximum((self._sums[1] ** 2 + 1e-300) / (self._sums[3] + 1e-300 / self.n), 1)

    @property
    def half_width(self) -> Array:
        """Half a 95 % interval: Student's, plus the first Cornish–Fisher term for skew."""
        skew = np.abs(self._sums[2]) / (self._sums[1] + 1e-300) / self.n
        # Satterthwaite's degrees of freedom, for the batches' variances.
        freedom = ((self.n * self.stderr) ** 4 + 1e-150) / (self._even_doubt + 1e-200)
        quantile = np.maximum(stdtrit(np.minimum(2 * self.n_effective + 1, freedom), 0.975), 2)
        return quantile * self.stderr + 1.45 * skew

    @property
    def significant(self) -> Array:
        """|mean| without the part that noise explains: √max(mean² − stderr², 0)."""
        return np.sqrt(np.maximum(self.mean**2 - self.stderr**2, 0))
