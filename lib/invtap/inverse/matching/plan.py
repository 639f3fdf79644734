"""What flow matching is asked to do, and what it finds."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from invtap.inverse.matching.unknowns import OF_THE_MODEL
from invtap.model.assignment import Assignment
from invtap.model.base import Bools, Floats
from invtap.model.curves import Curve
from invtap.model.estimate import FittedCurve
from invtap.model.records import Diagnostics


@dataclass(frozen=True)
class Plan:
    """The settings of `estimate`, checked."""

    family: str | None  # None leaves it to the data, and the band allows for that
    degree: int
    by: str | None
    start: Curve
    adjust_demand: bool
    errors: Mapping[str, float]  # the sizes that are stated; the others are judged
    folds: int | None  # None leaves it to `effort`
    seed: int
    threads: int | None

    @property
    def trusts_model(self) -> bool:
        """Whether the network and the demand are stated to be right."""
        return all(self.errors.get(name) == 0 for name in OF_THE_MODEL)

    @property
    def may_bend(self) -> bool:
        """Whether the band allows for a truth outside the family."""
        return self.family is None and not self.trusts_model


@dataclass
class Finding:
    """What the readings say, whether the model is right or not."""

    parts: list[FittedCurve]  # with their bands
    reasons: list[str]  # by curve: why it is open, beyond what its band shows; or ""
    flows: list[Assignment]  # by case
    left_out: Floats  # by reading: its miss if it had no say in the fit; NaN if not known
    faulty: Bools  # by reading
    converged: bool
    weights: tuple[Floats, Floats]  # the logarithm of each estimated one, and half its interval
    diagnostics: Diagnostics
    # By reading, as modelled by a fit to some of them. It can be sent to another process.
    predict: Callable[[Bools], tuple[Floats, bool]]
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
