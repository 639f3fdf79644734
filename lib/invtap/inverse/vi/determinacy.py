"""Do complete flows single out one curve, or would very different ones explain them as well?"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from invtap.inverse.vi.cuts import SampleCuts
from invtap.inverse.vi.master import Master
from invtap.inverse.vi.problem import InverseProblem, Solution
from invtap.model.base import Floats
from invtap.model.estimate import LEAST_RISE

MOST_GAP = 1e-3  # flows count as an equilibrium up to this relative gap, as a planning model's do

_AS_WELL = 1e-8  # in relative gap: far above rounding, far below what a 1% change of f causes
_DIFFERENT = 0.1  # in curve error
_PROBES = 6  # shortest-path rounds spent on one suspected rival


def undetermined(
    problem: InverseProblem, pool: Sequence[SampleCuts], solution: Solution
) -> tuple[dict[str, str], dict[str, float]]:
    """The reason for each curve that the flows leave open, and the z above which others are.

    ``solution`` must have a vanishing penalty, so that its gap is the least there is.
    """
    master = Master(problem, pool, solution.kernel, "clarabel")
    n, reasons, ends = solution.kernel.degree, {}, {}
    used = problem.groups.used([sample.z for sample in problem.samples])
    for g, (curve, z) in enumerate(zip(problem.curves(solution.beta), used, strict=True)):
        label = problem.groups.labels[g]
        if not len(z) or curve(z.max()) < 1 + LEAST_RISE:
            reasons[label] = (
                "the flows are explained with no congestion at all, as when roads are empty or "
                "each pair has one route"
            )
            continue
        if solution.gaps.max() > MOST_GAP:  # no curve of this degree explains them
            continue
        z95 = float(np.quantile(z, 0.95))
        for at in (z95 / 2, z95, z.max()):
            direction = np.zeros(len(solution.beta))
            direction[g * n : (g + 1) * n] = at ** np.arange(1, n + 1) / curve(at)
            # Where a polynomial cannot fit exactly, it bends its ill-held end to gain a little.
            slack = _AS_WELL + (at > z95) * float(solution.gaps.clip(0).max())
            if any(_has_rival(master, solution.beta, s * direction, slack) for s in (1, -1)):
                if at > z95:
                    ends[label] = z95
                else:
                    reasons[label] = (
                        f"curves that differ by over {_DIFFERENT:.0%} at z = {at:.2g} explain "
                        "the flows equally well; too few pairs split between routes"
                    )
                break
    return reasons, ends


def _has_rival(master: Master, beta: Floats, direction: Floats, slack: float) -> bool:
    """Whether ``direction @ beta`` can grow by _DIFFERENT while no gap grows by over ``slack``.

    The cuts never overstate a gap, so if they rule it out, it is ruled out.
    """
    allowed = (master.model(beta).base.clip(0) + 2 * slack) * master.unit
    for _ in range(_PROBES):
        step = _furthest(master, beta, direction, slack)
        if step is None:
            return True
        if direction @ step < _DIFFERENT:
            return False
        rival = master.feasible(beta + step)
        if ([cuts.evaluate(rival)[0] for cuts in master.pool] <= allowed).all():
            break
    return True


def _furthest(master: Master, centre: Floats, direction: Floats, slack: float) -> Floats | None:
    """The step in beta that the cuts allow along ``direction``, up to twice _DIFFERENT."""
    model, along = master.model(centre), direction @ master.basis
    parts, cuts = len(model.owner), len(model.part)
    own = sparse.csr_array((np.ones(parts), (model.owner, np.arange(parts))))
    of_part = sparse.csr_array((np.ones(cuts), (np.arange(cuts), model.part)))
    zoom = 1e4  # brings _AS_WELL far above the solver's tolerance
    matrix = sparse.block_array(
        [
            [zoom * model.slope, -own],
            [-zoom * model.rows, of_part],
            [-master.shape, None],
            [along[None], None],
        ]
    )
    allowed = slack - np.minimum(model.base, 0)
    limits = np.r_[zoom * allowed, zoom * model.slack, master.room(centre).clip(0), 2 * _DIFFERENT]
    reach = master.reach(centre)
    answer = linprog(
        np.append(-along, np.zeros(parts)),
        matrix,
        limits,
        bounds=[(-reach, reach)] * len(along) + [(None, None)] * parts,
    )
    return master.basis @ answer.x[: len(along)] if answer.success else None
