"""Cuts on the cost of the shortest routes, as a function of the coefficients.

For fixed beta the best node potentials are shortest-path distances, so the smallest feasible
epsilon is ``cost of the observed flows - cost of the shortest routes``. Any loading costs at
least as much as the shortest routes, and its cost is linear in beta: a vector of moments of z.
Such a cut holds for every degree, c and gamma, so one pool serves a whole sweep.
"""

from __future__ import annotations

import numpy as np

from invtap.forward.shortest import Router, Trees
from invtap.inverse.vi.problem import MAX_DEGREE, InverseProblem, Sample
from invtap.model.base import Floats

# A cut for each batch of origins, not one for their sum, takes several times fewer rounds.
# More batches than this slow the master problem by more than they save.
_BATCHES = 24
_LEAST_WORK_TO_SPLIT = 5_000  # origins x links below which a round costs less than the master


class SampleCuts:
    """The cuts of one observation, in units of its scale.

    A vector of moments ``m`` stands for the cost ``m[0] + m[1:] @ beta``, with beta padded to
    MAX_DEGREE.
    """

    def __init__(self, sample: Sample, n_curves: int, threads: int | None, batches: int) -> None:
        scenario = sample.scenario
        self.sample, self.n_curves, self.rounds = sample, n_curves, 0
        self._powers = sample.powers(MAX_DEGREE, n_curves)
        self._moments = self._powers.T.tocsr()
        work = len(scenario.demand.zones) * scenario.network.n_links
        batches = max(1, batches // len(scenario.groups)) if work > _LEAST_WORK_TO_SPLIT else 1
        self._routers = [Router(scenario, group, threads, batches) for group in scenario.groups]
        self._most = batches
        self.observed = self._cost(
            (scenario.times * sample.flows).sum(axis=0), scenario.fixed @ sample.flows.sum(axis=0)
        )
        self.cuts = np.empty((0, len(self.observed)))
        self.part = np.empty(0, dtype=int)  # by cut: which origins it is about
        self._seen: set[tuple[int, bytes]] = set()

    def _cost(self, time: Floats, fixed: float) -> Floats:
        return np.append(time.sum() + fixed, self._moments @ time) / self.sample.scale

    def padded(self, beta: Floats) -> Floats:
        """``[1, beta]`` in the layout of the moments."""
        wide = np.zeros((self.n_curves, MAX_DEGREE))
        wide[:, : len(beta) // self.n_curves] = beta.reshape(self.n_curves, -1)
        return np.append(1.0, wide)

    def evaluate(self, beta: Floats) -> tuple[float, float]:
        """The gap and the observed cost under ``beta``, from one round whose cuts are kept."""
        point = self.padded(beta)
        factor = np.maximum(1 + self._powers @ point[1:], 0)  # negative by rounding at most
        found = np.vstack([self._load(router, factor) for router in self._routers])
        fresh = [i for i, cut in enumerate(found) if (i, cut.tobytes()) not in self._seen]
        self._seen.update((i, found[i].tobytes()) for i in fresh)
        self.cuts = np.vstack([self.cuts, found[fresh]])
        self.part = np.append(self.part, np.array(fresh, dtype=int))
        self.rounds += 1
        return float((self.observed - found.sum(axis=0)) @ point), float(self.observed @ point)

    def _load(self, router: Router, factor: Floats) -> Floats:
        group = router.group
        paying = (group.scale @ group.trips)[None]

        def cut(trees: Trees) -> Floats:
            flow = router.load(trees, paying)[0]
            return self._cost(flow * group.time, float((flow * group.fixed).sum()))

        cuts = np.array(router.each_batch(group.cost(factor), cut))
        return np.array(
            [part.sum(axis=0) for part in np.array_split(cuts, min(len(cuts), self._most))]
        )


def cut_pool(problem: InverseProblem, threads: int | None = None) -> list[SampleCuts]:
    """Empty cuts for each observation of ``problem``."""
    batches = max(4, _BATCHES // len(problem.samples))
    return [SampleCuts(sample, problem.n_curves, threads, batches) for sample in problem.samples]
