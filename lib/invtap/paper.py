"""The scenarios and settings of Zhang and Paschalidis (CDC 2017), in one place."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from invtap import datasets
from invtap.api.assign import assign
from invtap.forward.msa import PAPERS_STEP
from invtap.model.assignment import Assignment
from invtap.model.base import Floats, check_choice
from invtap.model.city import generate_city
from invtap.model.curves import BPR, Polynomial
from invtap.model.demand import PAPER_CLASSES
from invtap.model.scenario import Scenario

__all__ = [
    *("AS_PRINTED", "AUTHORS", "CLASSES", "GRID", "NETWORKS", "Conventions"),
    *("authors_fits", "authors_flows", "msa_flows", "scenario", "truth"),
]

CLASSES = PAPER_CLASSES
NETWORKS = ("sioux_falls", "tiergarten", "anaheim")
DEGREES = (3, 4, 5, 6)
CS = (0.5, 1.0, 1.5)
GAMMAS = (0.01, 0.1, 1.0, 10.0, 100.0)
GRID = tuple(product(DEGREES, CS, GAMMAS))
Z_MAX = 1.4  # where the authors' panels end
MSA_STEP, MSA_ITERATIONS = PAPERS_STEP, 1000

_FOLDER = "InverseVIsTraffic/04_3_InverseVI_multi_class_cdc17"
_AUTHORS_NAMES = {"sioux_falls": "01_Sioux", "anaheim": "02_Anaheim", "tiergarten": "03_Tiergarten"}


@dataclass(frozen=True)
class Conventions:
    """Two choices that the authors' code makes and the paper does not state."""

    gap_scale: float  # the primal-dual gap is divided by this before it enters the objective
    through_zones: bool | None  # True ignores <FIRST THRU NODE>; None honours it


AUTHORS = Conventions(gap_scale=1e6, through_zones=True)
AS_PRINTED = Conventions(gap_scale=1.0, through_zones=None)


def truth(name: str) -> BPR:
    """The curve that generates the flows of a network."""
    check_choice("network", name, (*NETWORKS, "city"))
    return BPR(1.0 if name == "tiergarten" else 0.15, 4.0)


def scenario(name: str, conventions: Conventions = AUTHORS) -> Scenario:
    """One of `NETWORKS`, or the built-in ``city``, with the paper's cars and trucks."""
    curve = truth(name)
    network, demand = generate_city() if name == "city" else datasets.load(name)
    # In the paper one f serves every link, also those that the file gives b = 0.
    network = replace(network, b=np.full(network.n_links, curve.alpha))
    return Scenario(network, demand, CLASSES, through_zones=conventions.through_zones)


def msa_flows(name: str, conventions: Conventions = AUTHORS) -> Assignment:
    """The flows of Algorithm 1 with the paper's limits."""
    return assign(
        scenario(name, conventions),
        cost=truth(name),
        method="msa",
        step=MSA_STEP,
        max_iterations=MSA_ITERATIONS,
    )


def authors_fits(name: str) -> dict[tuple[int, float, float], Polynomial]:
    """The authors' 60 stored curves for a network, by ``(n, c, gamma)``."""
    check_choice("network", name, NETWORKS)
    [file] = datasets.files(f"{_FOLDER}/{_AUTHORS_NAMES[name]}/results")
    fits = {}
    for key, coefficients in json.loads(datasets.fetch(file).read_text()).items():
        n, c, gamma = key.strip("()").split(",")[:3]
        fits[int(n), float(c), float(gamma)] = Polynomial(tuple(coefficients))
    return fits


def authors_flows() -> Floats:
    """The Sioux Falls flows (class x link) that the authors fitted."""
    [file] = datasets.files(f"{_FOLDER}/01_Sioux/data")
    stored = json.loads(datasets.fetch(file).read_text())
    ends = datasets.load("sioux_falls")[0].ends()
    return np.array([[stored[c.name][f"({i},{j})"] for i, j in ends] for c in CLASSES])
