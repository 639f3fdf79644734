"""`estimate` and `sweep`: cost curves from observations."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from invtap.forward.compiled import serial_blas
from invtap.inverse.fit import Fit
from invtap.inverse.problem import Kernel
from invtap.inverse.vi import InverseVI
from invtap.model.counts import Observation


def sweep(
    observations: Observation | Sequence[Observation],
    settings: Iterable[tuple[int, float, float]],
    **options: Any,
) -> list[Fit]:
    """An inverse-VI fit for each ``(degree, c, gamma)``, all from one pool of cuts."""
    listed = [observations] if isinstance(observations, Observation) else observations
    with serial_blas():
        estimator = InverseVI(listed, **options)
        return [estimator.fit(estimator.solve(Kernel(*setting))) for setting in settings]


def estimate(
    observations: Observation | Sequence[Observation],
    *,
    degree: int,
    c: float,
    gamma: float,
    **options: Any,
) -> Fit:
    """The cost curve under which the observed flows are nearest to an equilibrium."""
    return sweep(observations, [(degree, c, gamma)], **options)[0]
