"""Words that the estimators share."""

from __future__ import annotations

from collections.abc import Sequence

from invtap.model.base import once
from invtap.model.counts import Observation

NOT_CONVERGED = "The solver did not converge; this is the best curve so far."


def doubt(by: str | None, label: str, reason: str, above: float | None = None) -> str:
    """The warning for a curve that the data leave open, wholly or ``above`` some z."""
    which = f" for {by} {label or '(empty)'}" if by else ""
    if above:
        which += f" above z = {above:.2g}"
    return f"The data do not determine the curve{which}: {reason}."


def notes_of(observations: Sequence[Observation]) -> tuple[str, ...]:
    """What was assumed in reading and matching the data, each note once."""
    return once(note for o in observations for note in (*o.scenario.notes, *o.notes))
