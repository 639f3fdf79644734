"""Recover the congestion curve of a road network from observed link flows."""

from __future__ import annotations

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that importing the package does not load the solvers.
_HOMES = {
    "InputError": "model.base",
    "Network": "model.network",
    "Demand": "model.demand",
    "VehicleClass": "model.demand",
    "Scenario": "model.scenario",
    "Counts": "model.counts",
    "Observation": "model.counts",
    "BPR": "model.curves",
    "Conical": "model.curves",
    "Polynomial": "model.curves",
    "CurvesBy": "model.curves",
    "curve_error": "model.curves",
    "from_networkx": "io.graphs",
    "to_networkx": "io.graphs",
    "read_network": "io.formats",
    "read_demand": "io.formats",
    "read_counts": "io.formats",
    "check": "diagnosis",
    "generate_city": "city",
    "Assignment": "forward.assignment",
    "assign": "forward.solve",
    "price_of_anarchy": "forward.anarchy",
    "Fit": "inverse.fit",
    "estimate": "inverse.solve",
    "sweep": "inverse.solve",
    "load_fit": "inverse.stored",
    "curve": "inverse.stored",
    "replicate": "simulation",
    "demo": "simulation",
    "plot_curve": "views.plots",
    "plot_flows": "views.plots",
    "plot_map": "views.plots",
    "write_report": "views.report",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("datasets", "paper"):
        return import_module(f"invtap.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'invtap' has no attribute {name!r}")
    return getattr(import_module(f"invtap.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
