"""A few numbers that sum up the misses of all readings, real or simulated.

They come from the linearised model with all errors integrated out: what one step would do to
theta, and how hard the misses pull at each source of error. That model need not be right, since
simulated worlds show what its numbers mean. The nearer it is, the less they lose.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from invtap.inverse.matching.linear import Linear
from invtap.inverse.matching.readings import Readings
from invtap.inverse.matching.step import Prior
from invtap.inverse.matching.unknowns import OF_THE_MODEL
from invtap.model.base import Floats, Ints

SOURCES = (*OF_THE_MODEL, "counts", "times")
_FLOOR = 0.05  # of the mean count: the flow below which a count's noise stops shrinking
_CLIP = 4.0  # standard deviations at which a miss is cut, so that no fault has much say
_LEAST_KNOWN = 0.2  # a direction of theta that the readings see less than its prior is dropped


def noise_sd(readings: Readings, values: Floats, counts: float, times: float) -> Floats:
    """Of detectors with these relative errors, at these true ``values``, unless an sd is stated."""
    judged = np.where(readings.timed, times, counts * (values + _FLOOR * readings.mean_count))
    return np.where(np.isnan(readings.given_sd), judged, readings.given_sd)


class Covariance:
    """Of the readings ``rows``, by source of error, in the linearised model."""

    def __init__(self, linear: Linear, rows: Ints, sizes: Mapping[str, float]) -> None:
        errors = linear.unknowns.errors
        matrix = linear.matrix(rows, errors.sd(sizes))
        self.rows, self.parts = rows, {}
        for source, name in enumerate(OF_THE_MODEL):
            if sizes.get(name):
                own = matrix[errors.source == source]
                self.parts[name] = own.T @ own

    def whitener(self, independent: Floats) -> tuple[Floats, Floats]:
        """With an ``independent`` variance by reading: the Cholesky factor, and each sd."""
        total = np.zeros((len(self.rows),) * 2)
        for part in self.parts.values():
            total += part
        # The parts are in single precision, whose rounding must not make the sum indefinite.
        total[np.diag_indices_from(total)] += independent[self.rows] + 1e-4 * np.diag(total)
        return cholesky(total, lower=True, check_finite=False), np.sqrt(np.diag(total))


class Summaries:
    """At one point. ``remainder`` is by reading the variance that the linear model leaves out."""

    def __init__(
        self,
        covariance: Covariance,
        jacobian: Floats,
        prior: Prior,
        noise: Floats,
        timed: np.ndarray,
        remainder: Floats,
    ) -> None:
        self.rows = rows = covariance.rows
        self._factor, self.sd = covariance.whitener(noise**2 + remainder)
        self._parts = covariance.parts
        diagonals = {"counts": noise**2 * ~timed, "times": noise**2 * timed, "routes": remainder}
        self._diagonals = {name: v[rows] for name, v in diagonals.items() if v[rows].any()}
        whitened = self.whitened(jacobian)
        axes, sizes, _ = np.linalg.svd(whitened * prior.sd, full_matrices=False)
        self._axes = axes[:, sizes > _LEAST_KNOWN]
        self.slope = self._axes.T @ whitened  # of `of_theta`, in theta

    def whitened(self, columns: Floats) -> Floats:
        """For reading x column, so that the errors are independent and of unit variance."""
        return solve_triangular(self._factor, columns[self.rows], lower=True, check_finite=False)

    def clipped(self, missed: Floats, wider: Floats) -> Floats:
        """``missed`` (reading x column), whitened. ``wider`` is a further sd by reading."""
        limit = np.full(len(missed), np.inf)
        limit[self.rows] = _CLIP * np.hypot(self.sd, wider[self.rows])
        return self.whitened(missed.clip(-limit[:, None], limit[:, None]))

    def of_theta(self, whitened: Floats) -> Floats:
        """Summary x column."""
        return self._axes.T @ whitened

    def beside_theta(self, whitened: Floats) -> Floats:
        """What no change of theta explains."""
        return whitened - self._axes @ self.of_theta(whitened)

    def of_sizes(self, whitened: Floats) -> Floats:
        """Summary x column: the logarithm of the pull at each source."""
        return np.log(np.array([*self._pulls(self.beside_theta(whitened)).values()]) + 1e-12)

    def shares(self, direction: Floats) -> dict[str, float]:
        """Each source's share in the variance of ``direction @ of_theta``."""
        pulls = self._pulls(self._axes @ direction[:, None])
        total = sum(pull[0] for pull in pulls.values()) or 1.0
        return {name: float(pull[0] / total) for name, pull in pulls.items()}

    def _pulls(self, whitened: Floats) -> dict[str, Floats]:
        force = solve_triangular(self._factor, whitened, lower=True, trans="T", check_finite=False)
        short = force.astype(np.float32)
        pulls = {
            name: (force * (part @ short)).sum(0).clip(0) for name, part in self._parts.items()
        }
        return pulls | {name: diagonal @ force**2 for name, diagonal in self._diagonals.items()}
