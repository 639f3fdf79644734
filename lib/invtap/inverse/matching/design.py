"""Where new detectors would narrow the band most.

In the linearised model with its errors, the curve and all possible readings are jointly normal. So
the variance that a detector would take off the curve is known before it is there.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from invtap.inverse.families import bends
from invtap.inverse.limits import own_unknowns
from invtap.inverse.matching.evidence import TOTAL_SD, USUAL
from invtap.inverse.matching.linear import Linear
from invtap.inverse.matching.readings import Readings
from invtap.inverse.matching.search import ROUGH_GAP, Matcher
from invtap.inverse.matching.simulated import MOST_READINGS, remainder_of
from invtap.inverse.matching.starts import prior_near
from invtap.inverse.matching.summaries import Covariance, noise_sd
from invtap.inverse.matching.unknowns import OF_THE_MODEL
from invtap.inverse.matching.worlds import Simulator
from invtap.model.base import Floats, InputError
from invtap.model.curves import Curve, CurvesBy, family_of
from invtap.model.observation import Observation
from invtap.model.scenario import Scenario
from invtap.runtime.progress import Report

_CANDIDATES, _WORLDS = 1200, 48


@dataclass(frozen=True)
class Choice:
    """A link, and the curve's sd over its data, in log f, once it has a detector too."""

    link: int
    better: str  # "count" or "time": which of the two would tell more alone
    z: float
    sd: float


def choose_links(
    scenario: Scenario,
    known: Sequence[Observation],
    cost: Curve | CurvesBy,
    stated: Mapping[str, float],
    kinds: Sequence[str],
    count: int,
    seed: int,
    executor: Executor | None,
    threads: int | None,
    report: Report,
) -> list[Choice]:
    """The best link first, then the best beside it, and so on. ``kinds`` are what each gives."""
    rng, sizes, size = np.random.default_rng(seed), USUAL | dict(stated), scenario.network.n_links
    probe = Matcher(Readings.of([Observation(scenario, np.zeros(size))]), None, threads)
    [flows] = probe.equilibria([scenario], cost, ROUGH_GAP)
    # Of a large network: the busiest links, which see the curve, and others drawn at random.
    used = np.flatnonzero(scenario.responsive & (flows.flow > 0))
    busiest = used[np.argsort(-flows.z[used], kind="stable")]
    links = np.append(busiest[: _CANDIDATES // 2], rng.permutation(busiest[_CANDIDATES // 2 :]))
    links = np.sort(links[: max(_CANDIDATES, count)])
    offered = np.where(np.isin(np.arange(size), links), 1.0, np.nan)
    planned = Observation(scenario, offered * flows.flow, times=offered * flows.time)
    readings = Readings.of([planned, *known])
    new = readings.observation == 0
    rows = np.flatnonzero(new | readings.thinned(MOST_READINGS, rng))

    matcher = Matcher(readings, cost.column if isinstance(cost, CurvesBy) else None, threads)
    covariance, to_curve, curve = _joint(matcher, cost, sizes, rows, rng, executor, report)
    state = _Normal(covariance, to_curve, curve)
    state.learn(np.flatnonzero(~new[rows]))

    counted = {a for o in known for a in o.links.indices} if known else set()
    timed = {a for o in known if o.times is not None for a in o.times.matrix.indices}
    options = {}
    for i, a in enumerate(links.tolist()):
        own = {"count": (i, counted), "time": (len(links) + i, timed)}
        if wanted := {kind: own[kind][0] for kind in kinds if a not in own[kind][1]}:
            options[a] = wanted
    if count > len(options):
        raise InputError(f"add is {count}, but only {len(options)} used links lack such a reading")
    chosen = []
    for _ in range(count):
        best = max(options, key=lambda a: state.gain([*options[a].values()]))
        own_rows = options.pop(best)
        better = max(own_rows, key=lambda kind: state.gain([own_rows[kind]]))
        state.learn(np.array([*own_rows.values()]))
        chosen.append(Choice(best, better, float(flows.z[best]), state.sd))
    return chosen


def _joint(
    matcher: Matcher,
    cost: Curve | CurvesBy,
    sizes: Mapping[str, float],
    rows: np.ndarray,
    rng: np.random.Generator,
    executor: Executor | None,
    report: Report,
) -> tuple[Floats, Floats, float]:
    """The covariance of the readings, theirs with log f at some z, and the variance of that."""
    readings, groups = matcher.readings, matcher.groups
    curves = (
        [cost.curves[label] for label in groups.labels] if isinstance(cost, CurvesBy) else [cost]
    )
    name = "conical" if set(map(family_of, curves)) == {"conical"} else "bpr"
    flows = matcher.equilibria(matcher.scenarios, cost, ROUGH_GAP)
    prior = prior_near(matcher, groups, name, curves, flows, wider=0.5)
    unknowns, theta = prior.unknowns, prior.centre
    prior = prior.freeing(unknowns.bends, 1).freeing(
        unknowns.totals, TOTAL_SD * bool(sizes["demand"])
    )
    base = matcher.at(unknowns, theta, ROUGH_GAP)
    linear = Linear(readings, unknowns, theta, base.flows, sizes["free_flow_time"])
    jacobian = linear.to_theta()
    drawn = np.tile([[sizes[source]] for source in OF_THE_MODEL], _WORLDS)
    worlds = Simulator(matcher, rng, executor, report)(
        base, linear, np.tile(theta[:, None], _WORLDS), drawn
    )
    noise = noise_sd(readings, base.modelled, sizes["counts"], sizes["times"]).clip(1e-9)
    independent = noise**2 + remainder_of(worlds, base, linear, jacobian)
    factor, _ = Covariance(linear, rows, sizes, matcher.threads).whitener(independent)

    targets = []
    for g, part in enumerate(linear.parts):
        z, own = np.linspace(0, part.z95, 9)[1:], unknowns.families.slices[g]
        slope = np.zeros((len(z), len(theta)))
        of_family = unknowns.families.members[g].gradient(theta[own], z) / part.curve(z)[:, None]
        bent = bends(part.curve, part.z_range[1], part.z95, z)
        slope[:, own_unknowns(unknowns.families, g, len(theta))] = np.hstack([of_family, bent])
        targets.append(slope * prior.sd / np.sqrt(len(z) * len(linear.parts)))
    of_curve, of_readings = np.vstack(targets), jacobian[rows] * prior.sd
    covariance = factor @ factor.T + of_readings @ of_readings.T
    return covariance, of_readings @ of_curve.T, float((of_curve**2).sum())


class _Normal:
    """Jointly normal readings and curve, given the readings learnt so far."""

    def __init__(self, covariance: Floats, to_curve: Floats, variance: float) -> None:
        self._covariance, self._to_curve, self._variance = covariance, to_curve, variance

    @property
    def sd(self) -> float:
        return max(self._variance, 0) ** 0.5

    def gain(self, readings: ArrayLike) -> float:
        rows = np.asarray(readings)
        own = self._to_curve[rows]
        return float((own * np.linalg.solve(self._covariance[np.ix_(rows, rows)], own)).sum())

    def learn(self, rows: np.ndarray) -> None:
        if len(rows):
            self._variance -= self.gain(rows)
            gain = np.linalg.solve(self._covariance[np.ix_(rows, rows)], self._covariance[rows]).T
            self._to_curve = self._to_curve - gain @ self._to_curve[rows]
            self._covariance -= gain @ self._covariance[rows]
