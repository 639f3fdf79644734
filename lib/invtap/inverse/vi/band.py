"""The band of the inverse VI: the curves that explain the flows about as well as the estimate.

Add a polynomial to each curve. The gap is convex in its coefficients, so the lowest and the highest
f(z) under an allowed gap are linear programs over the cuts. Cuts never overstate a gap, so the band
errs on the wide side, and further rounds at its edges narrow it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from invtap.inverse.families import RisingPolynomials
from invtap.inverse.vi.cuts import SampleCuts, cut_model
from invtap.inverse.vi.linear import GapProgram
from invtap.model.base import Floats
from invtap.model.estimate import FittedCurve

_DEGREE = 4
_FURTHEST = 10.0  # times the curve's highest f: where the search for an open curve's edge ends
_NARROW = 0.005  # an edge this near to its curve is not worth another round
_PASSES = 2
_TIE = 1e-4  # the price of moving an unknown, so that other curves move only where that helps


def bands(
    pool: Sequence[SampleCuts], parts: Sequence[FittedCurve], allowed: float
) -> list[tuple[Floats, Floats, Floats]]:
    """For each curve: z up to the end of its data, and the lowest and highest f there."""
    search = _Search(pool, parts, allowed)
    for _ in range(_PASSES):
        if not search.probe():
            break
    program, found = search.program(), []
    for g, part in enumerate(parts):
        end = part.z_range[1] or 1.0
        z = np.linspace(0, end, 81)
        edges = [part.curve(z)]
        for at in (part.z95 / 2, part.z95, end) if part.histogram else (end,):
            for sign in (1, -1):
                step = search.edge(program, g, at, sign)
                edges.append(part.curve(z) + search.added(g, z) @ step)
        found.append((z, np.min(edges, axis=0).clip(1), np.max(edges, axis=0)))
    return found


class _Search:
    def __init__(
        self, pool: Sequence[SampleCuts], parts: Sequence[FittedCurve], allowed: float
    ) -> None:
        self.pool, self.parts, self.allowed = pool, parts, allowed
        self.bases = [RisingPolynomials(part.z_range[1] or 1.0, _DEGREE) for part in parts]
        self.curves = []
        for cuts in pool:
            z, curve_of = cuts.sample.z, cuts.sample.curve_of
            factor, gradient = np.ones(len(z)), np.zeros((len(z), _DEGREE * len(parts)))
            for g, part in enumerate(parts):
                own = curve_of == g
                factor[own], gradient[own] = part.curve(z[own]), self.added(g, z[own])
            self.curves.append((factor, gradient))

    def added(self, g: int, z: Floats) -> Floats:
        """z x unknown: what the unknowns of all curves add to curve ``g``."""
        added = np.zeros((len(z), len(self.parts), _DEGREE))
        added[:, g] = self.bases[g].gradient(z, z)
        return added.reshape(len(z), _DEGREE * len(self.parts))

    def program(self) -> GapProgram:
        """All curves that rise, and that the cuts so far allow."""
        rows, rises, reach = [], [], []
        for part, basis in zip(self.parts, self.bases, strict=True):
            z = basis.z_max * np.linspace(0, 1, 25) ** 1.5  # closer where the links are many
            rows.append(-np.diff(basis.gradient(z, z), axis=0))
            rises.append(np.diff(part.curve(z)).clip(0))
            reach += [_FURTHEST * float(part.curve(basis.z_max))] * _DEGREE
        model, most = cut_model(self.pool, self.curves), np.array(reach)
        program = GapProgram(model, self.allowed, -most, most, 0 * most, most=1)
        program.require(block_diag(*rows), np.concatenate(rises))
        return program

    def edge(self, program: GapProgram, g: int, at: float, sign: int) -> Floats:
        """The step that takes curve ``g`` furthest up or down at z = ``at``."""
        along = self.added(g, np.array([at]))[0]
        if sign < 0 and self.parts[g].curve(at) < 1 + _NARROW / 10:  # it has nowhere to fall
            return 0 * along
        answer = program.minimise(on_step=-sign * along / along.max(), on_distance=_TIE)
        if answer is None:  # nothing is proved, so nothing is ruled out
            return sign * _FURTHEST * (along > 0)
        return answer[0]

    def probe(self) -> bool:
        """A round at each edge that is far from its curve. Whether that ruled one out."""
        program, ruled_out = self.program(), False
        for g, part in enumerate(self.parts):
            at = np.array([part.z95])
            for sign in (1, -1) if part.histogram else ():
                step = self.edge(program, g, part.z95, sign)
                far = abs(self.added(g, at) @ step)[0] / part.curve(at)[0]
                if far < _NARROW:
                    continue
                step *= min(1, 0.3 / far)
                moved = [((f + slopes @ step).clip(0), slopes[:, :0]) for f, slopes in self.curves]
                for cuts, (factor, _) in zip(self.pool, moved, strict=True):
                    cuts.load(factor)
                ruled_out |= cut_model(self.pool, moved).total > 1.5 * self.allowed
        return ruled_out
