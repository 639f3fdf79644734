"""The weights of classes that are to be estimated: the paper's theta."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from invtap.model.base import Floats
from invtap.model.demand import VehicleClass
from invtap.model.records import Weight

WEIGHT_SD = 0.6  # of the prior on a weight's logarithm: from 0.6 to 6.5 times a car
_OPEN = 1.5  # a weight whose interval reaches further than this factor is not determined


def weight_estimates(
    classes: Sequence[VehicleClass], logarithm: Floats, half: Floats, warnings: list[str]
) -> dict[str, Weight]:
    """Each estimated weight with its 95% interval. An open one adds to ``warnings``."""
    found = {}
    names = [c.name for c in classes if c.estimated]
    for name, middle, reach in zip(names, logarithm, half, strict=True):
        low, weight, high = np.exp([middle - reach, middle, middle + reach]).tolist()
        found[name] = Weight(weight=weight, low=low, high=high, determined=high < _OPEN * weight)
        if not found[name]["determined"]:
            warnings.append(
                f"The data do not determine the weight of class {name}: it may be anywhere from "
                f"{low:.2g} to {high:.2g}. That takes times or counts on busy links whose mix of "
                "classes differs."
            )
    return found
