"""The curve and its band where the model has errors, by indirect inference.

A wrong free-flow time switches routes on and off, which no derivative sees. So we simulate worlds
with other curves and other sizes of error, and sum up their readings as we do the real ones. A
regression of those summaries on what made each world then says which curves and sizes would give
ours, and how far chance moves them. That is repeated from each new estimate until it settles.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import stdtrit

from invtap.inverse.matching.evidence import USUAL
from invtap.inverse.matching.linear import Linear
from invtap.inverse.matching.search import Matcher, Point
from invtap.inverse.matching.step import Prior, Step, solve_step
from invtap.inverse.matching.summaries import SOURCES, Covariance, Summaries, noise_sd
from invtap.inverse.matching.worlds import Simulator, Worlds
from invtap.model.base import Floats

MOST_READINGS = 2000  # in the summaries, whose covariance is a dense matrix
_NOISE_DRAWS = 4  # for each world; they cost no equilibrium
_SIZE_SD, _LARGEST = 1.0, np.log([0.5, 0.7, 1.0, 0.5, 0.5])  # of the logarithm of each size
# Worlds on the way are drawn wider than what is known, so that slopes show. Those that give the
# band lie nearer, since readings are convex in theta and a wide draw would pull the curve down.
_WIDER, _NEARER = 1.3, 0.6
_GAP = 1e-5


@dataclass(frozen=True, eq=False)
class Simulated:
    """What the worlds say."""

    prior: Prior
    point: Point  # the best curve of the family, with no error of any link or trip corrected
    rigid: Step  # theta if the family is right
    flexible: Step  # theta if the curves may bend, and its covariance
    quantile: float
    sizes: dict[str, float]
    remainder: Floats  # by reading: the variance that the linear model leaves out
    spread: Floats  # by reading: the sd of all errors together
    summaries: Summaries
    linear: Linear
    misses: Floats  # whitened reading x column: the real misses, then those of each world
    converged: bool


class _Sizes:
    """What is known of the logarithms of the sizes of the errors that are not stated."""

    def __init__(self, stated: Mapping[str, float]) -> None:
        self._stated, self.judged = stated, np.array([name not in stated for name in SOURCES])
        self._centre = np.log([USUAL[name] for name in SOURCES])
        self.mean, self.sd = self._centre.copy(), np.full(len(SOURCES), _SIZE_SD)

    def values(self) -> dict[str, float]:
        return dict(zip(SOURCES, np.exp(self.mean).tolist(), strict=True)) | dict(self._stated)

    def draw(self, rng: np.random.Generator, count: int, last: bool) -> Floats:
        """Source x world."""
        sd = self.sd.clip(max=0.5) if last else (_WIDER * self.sd).clip(0.35, 0.6)
        drawn = self.mean[:, None] + sd[:, None] * _balanced(rng, len(sd), count)
        stated = np.array([self._stated.get(name, 0.0) for name in SOURCES])[:, None]
        return np.where(self.judged[:, None], np.exp(np.minimum(drawn, _LARGEST[:, None])), stated)

    def learn(self, sizes: Floats, summaries: Floats, real: Floats, worlds: int) -> float:
        """From source x draw and summary x draw. Returns the move, in the draws' own spread."""
        if not self.judged.any():
            return 0.0
        drawn = np.log(sizes[self.judged])
        middle, spread = drawn.mean(axis=1), drawn.std(axis=1).clip(0.1)
        design = np.vstack([np.ones(drawn.shape[1]), drawn - middle[:, None]])
        fitted = np.linalg.lstsq(design.T, summaries.T)[0].T
        whiten = _whitener(summaries - fitted @ design, worlds - len(design), 0.02)
        slope, missed = whiten @ fitted[:, 1:], whiten @ (real - fitted[:, 0])
        covariance = np.linalg.inv(slope.T @ slope + np.eye(len(middle)) / _SIZE_SD**2)
        change = covariance @ (
            slope.T @ missed + (self._centre[self.judged] - middle) / _SIZE_SD**2
        )
        change = change.clip(-2.5 * spread, 2.5 * spread)
        self.mean[self.judged] = np.minimum(middle + change, _LARGEST[self.judged])
        self.sd[self.judged] = np.sqrt(np.diag(covariance))
        move = (self.mean[self.judged] - middle) / np.maximum(spread, self.sd[self.judged])
        return float(np.abs(move).max())


def simulate_fit(
    matcher: Matcher,
    prior: Prior,
    theta: Floats,
    stated: Mapping[str, float],
    simulator: Simulator,
    rng: np.random.Generator,
) -> Simulated:
    """From ``theta``. The ``prior`` frees all that the band allows for, bends too."""
    readings, unknowns = matcher.readings, prior.unknowns
    rigid, sizes = prior.freeing(unknowns.bends, 0), _Sizes(stated)
    rows = np.flatnonzero(readings.thinned(MOST_READINGS, rng))
    known: Step | None = None
    remainder, settled, effort = None, False, matcher.effort
    least, most = effort.rounds
    for round_ in range(most + 1):
        last = settled or round_ == most
        now, base = sizes.values(), matcher.at(unknowns, theta, _GAP)
        matcher.stepped(base)
        linear = Linear(readings, unknowns, theta, base.flows, now["free_flow_time"])
        jacobian = linear.to_theta()
        if effort.renews or round_ == 0:
            covariance = Covariance(linear, rows, now, matcher.threads)
        covariance.resize(now)
        noise = noise_sd(readings, base.modelled, now["counts"], now["times"])
        if known is None or remainder is None:  # a first look, with no simulation to go by
            rough = (noise_sd(readings, base.modelled, 2, 0.5) * now["free_flow_time"]) ** 2
            first = Summaries(covariance, jacobian, prior, noise, readings.timed, rough)
            missed = first.of_theta(first.whitened(matcher.missed(base)))
            known = solve_step(prior, theta, first.slope, missed)

        count = effort.worlds * (3 if last else 1)
        drawn = sizes.draw(rng, count, last)
        thetas = _draw_theta(prior, known, count, _NEARER if last else _WIDER, rng)
        worlds = simulator(base, linear, thetas, drawn[:3])
        own = remainder_of(worlds, base, linear, jacobian)
        # Weights that are fitted to these very worlds would understate their spread.
        used = own if remainder is None else remainder
        summaries = Summaries(covariance, jacobian, prior, noise, readings.timed, used)
        remainder = own

        drawn, values = _with_noise(matcher, worlds, drawn, sizes, rng, last)
        missed = np.column_stack([readings.value, values]) - base.modelled[:, None]
        moved = jacobian @ (worlds.theta - theta[:, None])
        misses = summaries.clipped(missed, np.sqrt((moved**2).mean(axis=1)))
        pulls = summaries.of_sizes(misses)
        move = sizes.learn(drawn, pulls[:, 1:], pulls[:, 0], count)
        slope, left = _likelihood(summaries, misses, worlds.theta, theta)
        known, best = (solve_step(p, theta, slope, left) for p in (prior, rigid))
        free = rigid.sd > 0
        shift = np.abs(best.theta - theta)[free] / np.sqrt(np.diag(best.covariance)[free])
        theta = best.theta
        if last:
            break
        settled = round_ + 1 >= least and max(move, float(np.median(shift))) < 2
    assert known is not None
    assert remainder is not None
    spread = np.sqrt(((values - base.modelled[:, None]) ** 2).mean(axis=1))
    return Simulated(
        prior=prior,
        point=matcher.at(unknowns, theta, _GAP),
        rigid=best,
        flexible=known,
        quantile=float(stdtrit(count - min(len(left), count // 2), 0.975)),
        sizes=sizes.values(),
        remainder=remainder,
        spread=spread,
        summaries=summaries,
        linear=linear,
        misses=misses,
        converged=settled or max(move, float(np.median(shift))) < 2,
    )


def _balanced(rng: np.random.Generator, rows: int, count: int) -> Floats:
    """Standard normal draws, with a mean of exactly 0 and an sd of exactly 1 in each row."""
    drawn = rng.standard_normal((rows, count))
    drawn -= drawn.mean(axis=1, keepdims=True)
    return drawn / drawn.std(axis=1, keepdims=True)


def _draw_theta(
    prior: Prior, known: Step, count: int, width: float, rng: np.random.Generator
) -> Floats:
    """Theta x world, around what is known, and no further than a linear model can follow."""
    free, unknowns = prior.sd > 0, prior.unknowns
    covariance = known.covariance[np.ix_(free, free)]
    sd, widest = np.sqrt(np.diag(covariance)), prior.reach[free] / 2
    values, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T * sd[:, None]
    theta = np.tile(known.theta[:, None], count)
    scale = np.minimum(width, np.maximum(widest / sd, 0.5))
    theta[free] += scale[:, None] * root @ _balanced(rng, len(sd), count)
    return theta.clip(unknowns.lower[:, None], unknowns.upper[:, None])


def remainder_of(worlds: Worlds, base: Point, linear: Linear, jacobian: Floats) -> Floats:
    """By reading: the mean square of what the linear model misses, and a share of the usual."""
    predicted = jacobian @ (worlds.theta - base.theta[:, None]) + linear.to_errors(worlds.errors)
    squares = ((worlds.readings - base.modelled[:, None] - predicted) ** 2).mean(axis=1)
    for kind in (linear.readings.timed, ~linear.readings.timed):
        if kind.any():  # a link may be switched on in the real world, and in none of these
            squares[kind] += np.median(squares[kind]) / 4
    return squares


def _with_noise(
    matcher: Matcher,
    worlds: Worlds,
    drawn: Floats,
    sizes: _Sizes,
    rng: np.random.Generator,
    last: bool,
) -> tuple[Floats, Floats]:
    """Source x draw and reading x draw: each world several times, with other noise each time."""
    readings, drawn = matcher.readings, np.tile(drawn, _NOISE_DRAWS)
    drawn[3:] = sizes.draw(rng, drawn.shape[1], last)[3:]
    values = np.tile(worlds.readings, _NOISE_DRAWS)
    for column, (counts, times) in zip(values.T, drawn[3:].T, strict=True):
        column += noise_sd(readings, column, counts, times) * rng.standard_normal(len(column))
    return drawn, values


def _likelihood(
    summaries: Summaries, misses: Floats, thetas: Floats, theta: Floats
) -> tuple[Floats, Floats]:
    """A slope in theta and what the real summaries miss at ``theta``, both whitened.

    The slope is the linear model's, corrected by a ridge regression as far as the worlds show it.
    """
    real, simulated = np.split(summaries.of_theta(misses), [1], axis=1)
    count, middle = thetas.shape[1], thetas.mean(axis=1)
    axes, lengths, design = np.linalg.svd(thetas - middle[:, None], full_matrices=False)
    varied = lengths > 1e-9 * lengths[0]
    axes, lengths, design = axes[:, varied], lengths[varied], np.tile(design[varied], _NOISE_DRAWS)
    expected = summaries.slope @ axes * lengths  # summary x direction of the design
    left = simulated - expected @ design
    offset = left.mean(axis=1)
    left -= offset[:, None]
    signal = (expected**2).mean(axis=1)
    trust = signal / (signal + left.var(axis=1) + 1e-300)
    correction = trust[:, None] * (left @ design.T) / _NOISE_DRAWS
    slope = summaries.slope + correction / lengths @ axes.T
    freedom = count - 1 - len(lengths) * float(trust.mean()) if len(trust) else count
    scatter = (left - correction @ design) * np.sqrt((count + 1) / max(freedom, count / 4))
    whiten = _whitener(scatter, count, len(left) / (count + len(left)))
    return whiten @ slope, whiten @ (real[:, 0] - offset - slope @ (theta - middle))


def _whitener(scatter: Floats, worlds: int, shrinkage: float) -> Floats:
    """The inverse root of the covariance of summary x draw, shrunk towards its diagonal."""
    covariance = scatter @ scatter.T / scatter.shape[1]
    covariance += shrinkage * (np.diag(np.diag(covariance)) - covariance)
    covariance += 1e-12 * np.eye(len(scatter))
    covariance *= worlds / max(worlds - len(scatter) - 1, worlds / 2)  # or its inverse is too large
    if not len(scatter):
        return covariance
    return solve_triangular(cholesky(covariance, lower=True), np.eye(len(scatter)), lower=True)
