"""How far counts scatter about the model, and which of them are too far off to be scatter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from invtap.inverse.matching.readings import Readings
from invtap.model.base import Bools, Floats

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
    """By count: its standard deviation, and whether it is taken for a faulty detector."""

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


def judge_noise(readings: Readings, modelled: Floats, leverage: Floats, settled: bool) -> Noise:
    """The likeliest shape and scale of the scatter.

    Until the fit has ``settled``, a large residual may be the curve's fault, so no count is
    rejected and small flows get no special weight.
    """
    counted, given = readings.counted, readings.given_sd
    mean = float(counted.mean()) or 1.0
    residual = (counted - modelled) / np.sqrt((1 - leverage).clip(0.05))
    level = (modelled if settled else (counted + modelled) / 2) / mean
    stated, sd, freedom = ~np.isnan(given), given.copy(), np.inf
    # Dead detectors may be too many for a robust scale, so no zero has a say in it.
    alive = counted > 0
    if stated.any():  # a stated sd is that of the detector; the model's own error adds to it
        sd[stated] *= max(_scale((residual / given)[stated & alive]), 1.0)
    if not stated.all():
        telling = ~stated & alive
        freedom = float((1 - leverage[telling]).sum())
        options = []
        for power, floor in _SHAPES if settled and freedom > 10 else _SHAPES[:1]:
            shape = mean * (level + floor) ** power
            scale = np.full(len(shape), _scale((residual / shape)[telling]))
            for k in np.flatnonzero(np.bincount(readings.observation[telling]) >= _ENOUGH):
                own = readings.observation == k
                scale[own] = _scale((residual / shape)[own & telling])
            trial = shape * scale.clip(_EXACT if freedom > 0.5 else _GUESS)
            # Student's t with 4 degrees of freedom, so that faults do not sway the choice.
            surprise = np.log(trial) + 2.5 * np.log1p((residual / trial) ** 2 / 4)
            options.append((surprise[telling].sum(), trial))
        sd[~stated] = min(options, key=lambda option: option[0])[1][~stated]
    far = np.abs(residual) > np.maximum(_FAULT * sd, _FAULT_SHARE * np.maximum(counted, modelled))
    worth = _worth(readings, (residual / sd).clip(-3, 3) * ~far)
    return Noise(sd, far & settled, freedom * float(worth.mean()), worth)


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
