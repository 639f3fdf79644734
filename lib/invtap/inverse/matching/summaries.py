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

    def __init__(
        self, linear: Linear, rows: Ints, sizes: Mapping[str, float], threads: int | None
    ) -> None:
        errors = linear.unknowns.errors
        matrix = linear.matrix(rows, errors.sd(sizes), threads)
        self.rows, self.parts, self._sizes = rows, {}, sizes
        for source, name in enumerate(OF_THE_MODEL):
            if sizes.get(name):
                own = matrix[errors.source == source]
                self.parts[name] = own.T @ own

    def resize(self, sizes: Mapping[str, float]) -> None:
        """For other sizes of the same errors."""
        for name, part in self.parts.items():
            part *= np.float32((sizes[name] / self._sizes[name]) ** 2)
        self._sizes = sizes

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
        self._timed, counts = timed[rows], np.flatnonzero(~timed[rows])
        switching = (remainder[rows] / self.sd**2)[counts]
        self._by_switching = np.array_split(counts[np.argsort(switching, kind="stable")], 3)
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
        """Summary x column, of what theta leaves.

        First the logarithm of the pull at each source. Wrong free-flow times show in two more
        ways: in the misses of counts where routes switch, and in slow links that are avoided.
        """
        left = self.beside_theta(whitened)
        found = [np.log(pull + 1e-12) for pull in self._pulls(left).values()]
        sizes = np.log((self._factor @ left / self.sd[:, None]) ** 2 + 0.1)
        found += [sizes[rows].mean(axis=0) for rows in self._by_switching if len(rows)]
        if self._timed.any() and "free_flow_time" in self._parts:
            force, timed = self._force(left), self._timed
            across = self._parts["free_flow_time"][np.ix_(timed, ~timed)]
            slow, avoided = force[timed], across @ force[~timed].astype(np.float32)
            lengths = np.linalg.norm(slow, axis=0) * np.linalg.norm(avoided, axis=0)
            found.append((slow * avoided).sum(axis=0) / lengths.clip(1e-300))
        return np.array(found)

    def shares(self, direction: Floats) -> dict[str, float]:
        """Each source's share in the variance of ``direction @ of_theta``."""
        pulls = self._pulls(self._axes @ direction[:, None])
        total = sum(pull[0] for pull in pulls.values()) or 1.0
        return {name: float(pull[0] / total) for name, pull in pulls.items()}

    def _pulls(self, whitened: Floats) -> dict[str, Floats]:
        force = self._force(whitened)
        short = force.astype(np.float32)
        pulls = {
            name: (force * (part @ short)).sum(0).clip(0) for name, part in self._parts.items()
        }
        return pulls | {name: diagonal @ force**2 for name, diagonal in self._diagonals.items()}

    def _force(self, whitened: Floats) -> Floats:
        return solve_triangular(self._factor, whitened, lower=True, trans="T", check_finite=False)
