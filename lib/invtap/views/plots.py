"""Plots of a fit and of flows. Each draws on the given axes or new ones, and returns the figure."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from invtap.model.assignment import Assignment
from invtap.model.base import Floats, InputError
from invtap.model.curves import BPR, Curve
from invtap.model.estimate import Estimate
from invtap.views.style import LINES, REFERENCE, house_style

_MANY = 3000  # marks, beyond which a vector file holds them as one image


class _Figure(Figure):
    """Shows in Jupyter without pyplot."""

    def _repr_png_(self) -> bytes:
        from io import BytesIO

        picture = BytesIO()
        with house_style():
            self.savefig(picture, format="png", dpi=110)
        return picture.getvalue()


def _axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return ax or _Figure(size, layout="constrained").subplots()


def _figure(ax: Axes) -> Figure:
    return cast(Figure, ax.figure)


def _plain(text: str) -> str:
    return text.replace("$", r"\$")  # or matplotlib would take it for mathematics


@house_style()
def plot_curve(
    fit: Estimate, ax: Axes | None = None, *, group: str | None = None, truth: Curve | None = None
) -> Figure:
    """The estimate and its band against the stock curve, above a strip of where the links lie.

    A fit with a curve for each road type shows them all, or that of one ``group``.
    """
    ax = _axes(ax, (5.2, 4))
    parts = fit.parts if group is None else {group: fit._part(group)}
    end = max(part.z_range[1] for part in parts.values()) or 1.0
    strip, z = ax.inset_axes((0, -0.2, 1, 0.17), sharex=ax), np.linspace(0, end, 201)
    top = 1.05
    for i, (label, part) in enumerate(parts.items()):
        own, style = np.linspace(0, part.z_range[1] or 1, 201), LINES[i % len(LINES)]
        name = _plain(f"{fit.by} {label}") if fit.by else "estimate"
        ax.plot(
            own, part.curve(own), color=style["color"], ls=style["linestyle"], lw=1.6, label=name
        )
        if part.band:
            named = "95% band" if len(parts) == 1 else None
            ax.fill_between(
                own, *fit.band(own, label), color=style["color"], alpha=0.2, lw=0, label=named
            )
        edges = np.linspace(0, own[-1], len(part.histogram) + 1)
        strip.stairs(part.histogram or [0], edges if part.histogram else [0, 1], fill=True,
                     color=style["color"], alpha=0.45)  # fmt: skip
        top = max(top, float(part.curve(own[-1])))
    ax.plot(z, BPR()(z), color="0.25", linestyle=(0, (2, 2)), label="stock BPR (0.15, 4)")
    if truth is not None:
        ax.plot(z, truth(z), **REFERENCE, label="truth")
    rise = max(top, min(float(BPR()(end)), 2 * top)) - 1
    ax.set(xlim=(0, end), ylim=(1 - 0.05 * rise, 1 + 1.12 * rise))
    ax.set_ylabel("travel time / free-flow time")
    ax.tick_params(labelbottom=False)
    strip.set(xlabel="z = load / capacity", ylabel="links")
    strip.yaxis.set_major_locator(MaxNLocator(2, integer=True))
    ax.legend(loc="upper left")
    return _figure(ax)


def counted_and_modelled(fit: Estimate) -> tuple[Floats, Floats]:
    """By count, over all observations."""
    pairs = zip(fit.observations, fit.flows, strict=True)
    modelled = np.concatenate([o.matrix @ flows.class_flows.ravel() for o, flows in pairs])
    return np.concatenate([o.values for o in fit.observations]), modelled


def geh(counted: Floats, modelled: Floats) -> Floats:
    """The GEH statistic. Below 5 is the usual mark of a good match of hourly flows."""
    return np.abs(modelled - counted) * np.sqrt(2 / (modelled + counted).clip(1e-300))


@house_style()
def plot_flows(fit: Estimate, ax: Axes | None = None) -> Figure:
    """Modelled against observed flows."""
    counted, modelled = counted_and_modelled(fit)
    ax, good = _axes(ax, (4.2, 4)), geh(counted, modelled) < 5
    end = 1.04 * max(counted.max(), modelled.max()) or 1.0
    ax.plot([0, end], [0, end], color="0.7", zorder=1)
    for which, name, style in ((good, "below 5", LINES[0]), (~good, "5 or more", LINES[1])):
        if which.any():
            marks: dict[str, Any] = style | {"linestyle": "", "markersize": 3.5, "mew": 0.7}
            label = f"GEH {name} ({which.sum():,})"
            many = len(counted) > _MANY
            ax.plot(counted[which], modelled[which], **marks, label=label, rasterized=many)
    ax.set(xlim=(-end / 50, end), ylim=(-end / 50, end), xlabel="observed", ylabel="modelled")
    ax.locator_params(nbins=5)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, handlelength=1)
    return _figure(ax)


@house_style()
def plot_map(flows: Assignment, ax: Axes | None = None) -> Figure:
    """The links, coloured by z and as wide as their load. Each lies to the right of its road."""
    network = flows.scenario.network
    if network.coordinates is None:
        raise InputError(f"{network.source.name} has no coordinates; give its nodes")
    ax, order = _axes(ax, (6.4, 5.2)), np.argsort(flows.z, kind="stable")
    ends = network.coordinates[np.column_stack([network.tail, network.head])][order]
    placed = np.isfinite(ends).all(axis=(1, 2))
    ends, order = ends[placed], order[placed]
    if not len(order):
        raise InputError(f"no link of {network.source.name} has coordinates at both ends")
    along, thin = ends[:, 1] - ends[:, 0], min(1.0, (600 / len(order)) ** 0.35)
    right = along[:, ::-1] * [1, -1] / np.hypot(*along.T).clip(1e-300)[:, None]
    ends = ends + (0.004 * thin * np.ptp(ends, axis=(0, 1)).max() * right)[:, None]
    telling, many = flows.scenario.responsive[order], len(order) > _MANY
    load = flows.load[order][telling]
    ax.add_collection(
        LineCollection([*ends[~telling]], color="0.85", lw=0.5 * thin, rasterized=many)
    )
    roads = LineCollection(
        [*ends[telling]],
        array=flows.z[order][telling],
        cmap="viridis_r",
        linewidths=thin * (0.6 + 2.2 * load / (load.max(initial=0) or 1)),
        rasterized=many,
    )
    ax.add_collection(roads)
    ax.autoscale()
    ax.set_aspect("equal")
    ax.set_axis_off()
    _figure(ax).colorbar(roads, ax=ax, shrink=0.7, label="z = load / capacity")
    return _figure(ax)
