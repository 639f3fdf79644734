"""The sizes of errors that a user may state."""

from __future__ import annotations

from collections.abc import Mapping

from invtap.model.base import InputError

ErrorSizes = str | Mapping[str, float] | None
_OF_THE_MODEL = ("free_flow_time", "capacity", "demand")
_NAMES = (*_OF_THE_MODEL, "counts", "times")


def parse_errors(errors: ErrorSizes) -> dict[str, float]:
    """From a mapping, from text such as ``capacity=0.1,demand=0.3``, or from ``none``."""
    if errors is None:
        return {}
    if not isinstance(errors, str):
        pairs: list[tuple[str, str | float]] = list(errors.items())
    elif errors.strip().casefold() == "none":
        return dict.fromkeys(_OF_THE_MODEL, 0.0)
    else:
        pairs = [part.partition("=")[::2] for part in errors.split(",")]
    sizes = {}
    for given, size in pairs:
        name = str(given).strip()
        if name not in _NAMES:
            raise InputError(
                f"errors: {name!r} is none of {', '.join(_NAMES)}; "
                "give sizes as in capacity=0.1,demand=0.3, or none"
            )
        if name in sizes:
            raise InputError(f"errors: {name} is given twice")
        sizes[name] = _share(name, size)
    return sizes


def _share(name: str, size: str | float) -> float:
    try:
        if 0 <= float(size) <= 1:
            return float(size)
    except (TypeError, ValueError):
        pass
    raise InputError(f"errors: {name} is {size!r}; give a share from 0 to 1, such as 0.1")
