"""The ``settings`` and ``diagnostics`` of a fit. Each method fills the keys that it has."""

from __future__ import annotations

from typing import TypedDict


class ObservationSettings(TypedDict):
    """The files and the model of one observation."""

    name: str
    network: str
    demand: str
    counts: str
    classes: dict[str, float]  # name -> weight
    closed_zones: int
    distance_weight: float
    toll_weight: float


class Settings(TypedDict, total=False):
    """What a fit was made with, whether given or chosen. See `estimate`."""

    observations: list[ObservationSettings]
    family: str
    degree: int
    # The inverse VI
    c: float
    gamma: float
    gap_scale: float | None
    norm: str
    route: str
    solver: str
    # Flow matching
    adjust_demand: bool
    folds: int
    seed: int


class Trial(TypedDict):
    """A kernel, and the relative gap that it leaves on observations left out."""

    degree: int
    c: float
    gamma: float
    gap: float


class Fault(TypedDict):
    """A count that was left out of the fit."""

    count: str
    observed: float
    modelled: float


class DemandChange(TypedDict):
    """How far the trip table was corrected."""

    given: float  # trips in all
    adjusted: float
    moved: float  # the sum of the cells' changes, as a share of the given trips
    spread: float  # the standard deviation of the logarithm of a cell's factor


class Diagnostics(TypedDict, total=False):
    """How well a fit explains its data, and what it took."""

    why: str  # this method was used
    # The inverse VI
    relative_gaps: list[float]  # by observation
    misfit: str  # why the flows are no equilibrium; "" if they are one
    objective: float
    optimality_gap: float  # the objective is proved to be within this of the optimum
    rounds: int  # of shortest paths
    solver_status: str  # of cvxpy
    residual: float  # of cvxpy's answer, by our own check
    validation: list[Trial]
    # Flow matching
    counts: int
    mean_count: float
    rmse: float
    rmse_without_faulty: float
    left_out_rmse: dict[str, float]  # of the "model", the "stock" curve and the "mean" count
    faulty: list[Fault]
    steps: int
    equilibrium_gap: float
    demand: DemandChange
