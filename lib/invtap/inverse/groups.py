"""Which of the estimated curves applies on which link."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from invtap.model.base import Floats, InputError
from invtap.model.curves import Curve, CurvesBy
from invtap.model.scenario import Scenario

MAX_CURVES = 30  # a column with more values is an id, not a road type


class CurveGroups:
    """One curve for all links, with the label "", or one for each value of the column ``by``.

    ``curve_of[k][a]`` is the position in ``labels`` of the curve on link ``a`` of scenario ``k``,
    or -1 if that link's cost is constant.
    """

    def __init__(self, scenarios: Sequence[Scenario], by: str | None) -> None:
        self.by = by
        values = [
            np.array(s.network.column(by) if by else [""] * s.network.n_links) for s in scenarios
        ]
        # As printed, a link with zero free-flow time still counts among the observed points.
        found = [v[s.responsive].tolist() for v, s in zip(values, scenarios, strict=True)]
        self.labels: list[str] = sorted({label for labels in found for label in labels})
        if not self.labels:
            raise scenarios[0].network.source.error(
                "every link has a constant cost (b = 0, infinite capacity or zero time), "
                "so the data do not determine the curve"
            )
        if len(self.labels) > MAX_CURVES:
            raise InputError(
                f"column {by!r} has {len(self.labels):,} values; at most {MAX_CURVES} curves "
                "can be estimated"
            )
        self.curve_of = [
            np.where(
                s.network.congestible & np.isin(v, self.labels), np.searchsorted(self.labels, v), -1
            )
            for v, s in zip(values, scenarios, strict=True)
        ]
        self._responsive = [s.responsive for s in scenarios]

    def used(self, z: Sequence[Floats]) -> list[Floats]:
        """For each curve, the z of the links that carry load and whose cost depends on it."""
        every, curve_of = np.concatenate(z), np.concatenate(self.curve_of)
        telling = np.concatenate(self._responsive) & (every > 0)
        return [every[telling & (curve_of == g)] for g in range(len(self.labels))]

    def largest(self, z: Sequence[Floats]) -> Floats:
        """For each curve, where its data end; 1 if none of its links is used."""
        return np.array([used.max() if len(used) else 1.0 for used in self.used(z)])

    def cost(self, curves: Sequence[Curve]) -> Curve | CurvesBy:
        """One cost specification from a curve for each label."""
        return (
            CurvesBy(self.by, dict(zip(self.labels, curves, strict=True))) if self.by else curves[0]
        )
