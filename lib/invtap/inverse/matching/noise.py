"""How far readings scatter about the model, and which of them are too far off to be scatter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from invtap.inverse.matching.readings import Readings
from invtap.model.base import Bools, Floats, Ints

# A count's standard deviation is taken as scale * (flow / mean count + floor) ** power.
# The floor keeps links that are nearly unused from outweighing all others.
_SHAPES = ((1.0, 0.2), (1.0, 0.02), (0.5, 0.02), (0.0, 0.0))
_HUBER = 2.0  # standard deviations, beyond which a count's pull stops growing
_FAULT, _FAULT_SHARE = 4.5, 0.2  # a fault is off by this many of them, and by this share
_EXACT = 1e-7  # of the mean count: the scatter that solving the equilibrium itself leaves
_ENOUGH = 30  # counts, for an observation to have a scale of its own
_GUESS = 0.1  # the scale, if there are too few counts to tell


@dataclass(frozen=True, eq=False)
class Noise:
    """By reading: its standard deviation, and whether it is taken for a faulty detector."""

    sd: Floats
    faulty: Bools
    freedom: float  # degrees of freedom behind the scale; inf if it was given
    worth: Floats  # 1, or less where a detector repeats its error on several days

    def loss(self, residual: Floats, capped: bool = False) -> float:
        """Huber's loss, in units of half a chi-square; if ``capped``, at that of a fault."""
        size = np.minimum(np.abs(residual / self.sd), _FAULT if capped else np.inf)
        inside = np.minimum(size, _HUBER)
        return float((self.worth * ~self.faulty * inside) @ (size - inside / 2))

    def weights(self, residual: Floats) -> Floats:
        """Weights under which least squares has the gradient of `loss` at ``residual``."""
        beyond = np.maximum(np.abs(residual / self.sd) / _HUBER, 1)
        return self.worth * ~self.faulty / self.sd**2 / beyond


def judge_noise(
    readings: Readings, modelled: Floats, leverage: Floats, settled: bool, trusts_small: bool
) -> Noise:
    """The likeliest shape and scale of the scatter, of counts and of times.

    Until the fit has ``settled``, a large residual may be the curve's fault, so no reading is
    rejected and small flows get no special weight. See `Effort` for ``trusts_small``.
    """
    value, given, timed = readings.value, readings.given_sd, readings.timed
    residual = (value - modelled) / np.sqrt((1 - leverage).clip(0.05))
    mean, unstated = readings.mean_count, np.isnan(given)
    level = ((modelled if settled else (value + modelled) / 2) / mean).clip(0)
    alive = timed | (value > 0)  # dead detectors may be too many for a robust scale
    sd, freedom = given.copy(), np.inf
    for kind in (~timed, timed):
        if (stated := kind & ~unstated).any():  # that is the detector's; the model's adds to it
            sd[stated] *= max(_scale((residual / given)[stated & alive]), 1.0)
        if not (kind & unstated).any():
            continue
        telling = kind & unstated & alive
        own_freedom = float((1 - leverage[telling]).sum())
        shapes = [mean * (level + floor) ** power for power, floor in _SHAPES]
        if kind is timed:
            shapes = [np.ones(len(value))]
        elif not settled or own_freedom <= 10:
            shapes = shapes[:1]
        least = _EXACT if own_freedom > 0.5 else _GUESS
        trials = [
            _scaled(shape, residual, telling, readings.observation, least) for shape in shapes
        ]
        # Student's t with 4 degrees of freedom, so that faults do not sway the choice.
        surprise = [(np.log(t) + 2.5 * np.log1p((residual / t) ** 2 / 4))[telling] for t in trials]
        sd[kind & unstated] = trials[int(np.argmin(np.sum(surprise, axis=1)))][kind & unstated]
        freedom = own_freedom if np.isinf(freedom) else freedom + own_freedom
    if not trusts_small and not timed.all():
        sd[~timed] = sd[~timed].clip(_at_mean(readings, sd))
    far = is_far(readings, modelled, residual, sd)
    worth = _worth(readings, (residual / sd).clip(-3, 3) * ~far)
    return Noise(sd, far & settled, freedom * float(worth.mean()), worth)


def is_far(readings: Readings, modelled: Floats, residual: Floats, sd: Floats) -> Bools:
    """By reading, whether it is too far from the model to be scatter."""
    size = np.where(readings.timed, 1.0, np.maximum(readings.value, modelled))
    return np.abs(residual) > np.maximum(_FAULT * sd, _FAULT_SHARE * size)


def scatter(readings: Readings, noise: Noise) -> float:
    """The sd of a count of mean size, as a share of it; without counts, that of a time."""
    if readings.timed.all():
        return float(np.median(noise.sd))
    return _at_mean(readings, noise.sd) / readings.mean_count


def _at_mean(readings: Readings, sd: Floats) -> float:
    counts = np.flatnonzero(~readings.timed)
    nearest_first = np.argsort(np.abs(readings.value[counts] - readings.mean_count), kind="stable")
    return float(np.median(sd[counts[nearest_first[:9]]]))


def _scaled(shape: Floats, residual: Floats, telling: Bools, day: Ints, least: float) -> Floats:
    """``shape`` times the scale of the ``telling`` residuals, day by day if they are enough."""
    scale = np.full(len(shape), _scale((residual / shape)[telling]))
    for k in np.flatnonzero(np.bincount(day[telling]) >= _ENOUGH):
        scale[day == k] = _scale((residual / shape)[(day == k) & telling])
    return shape * scale.clip(least)


def _worth(readings: Readings, scaled: Floats) -> Floats:
    """One over the design effect, from the correlation of a detector's errors between days."""
    others = readings.over_days(np.ones(len(scaled))) - 1
    squares = float(others @ scaled**2)
    alike = scaled @ (readings.over_days(scaled) - scaled) / squares if squares else 0.0
    return 1 / (1 + others * np.clip(alike, 0, 1))


def _scale(residual: Floats) -> float:
    """The root mean square, without outliers. It withstands a fifth of them."""
    size = np.sort(np.abs(residual))
    if not len(size):
        return 0.0
    scale = float(size[int(0.8 * len(size) - 0.01)]) / 1.28
    for _ in range(3):
        kept = size[: np.searchsorted(size, 4 * scale, "right")]
        scale = float(np.sqrt(kept @ kept / len(kept)))
    return scale
