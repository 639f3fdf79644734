"""Link counts, and their match to the links of a scenario."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from invtap.model.base import Floats, InputError, Source, some
from invtap.model.network import Network
from invtap.model.scenario import Scenario

# The share of vehicles lost at nodes up to which flows carry their demand. Flows from a planning
# model meet it, also if rounded; counts from detectors do not.
MOST_IMBALANCE = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Counts:
    """Counts as a file gives them: a row a detector, named by link id, by end nodes or by both.

    Every array has an entry a row, and NaN means unobserved.
    """

    total: Floats | None = None  # vehicles of all classes
    by_class: Mapping[str, Floats] = field(default_factory=dict)
    link_ids: tuple[str, ...] | None = None
    ends: tuple[tuple[str, str], ...] | None = None
    sd: Floats | None = None  # standard deviation of the counts in each row
    in_link_order: bool = False  # rows with the same ends stand for parallel links, in turn
    notes: tuple[str, ...] = ()
    source: Source = field(default_factory=lambda: Source("counts"))

    def __post_init__(self) -> None:
        columns = [*self.by_class.values(), *([] if self.total is None else [self.total])]
        if not columns or not len(self):
            raise self.source.error("there are no counts")
        for column in columns:
            if column.shape != (len(self),):
                raise self.source.error(f"{column.size} counts for {len(self)} links")
            self.source.require_amounts(np.where(np.isnan(column), 0, column), "the count")
        if self.sd is not None:
            seen = ~np.isnan(columns).all(axis=0)
            good = ~seen | ((self.sd > 0) & np.isfinite(self.sd))
            cause = "the standard deviation is {}; it must be above 0, also for a count of 0"
            self.source.require(good, self.sd, cause)

    def __len__(self) -> int:
        return len(self.ends or self.link_ids or ())

    def label(self, row: int) -> str:
        """A row's link in words."""
        link = self.link_ids[row] if self.link_ids else ""
        ends = ">".join(self.ends[row]) if self.ends and all(self.ends[row]) else ""
        return f"{link} ({ends})" if link and ends else link or ends

    def __repr__(self) -> str:
        return f"Counts({len(self):,} rows)"


class Observation:
    """A scenario and what was counted in it: one day, one period or one network.

    ``counts`` is a `Counts`, or an array in link order with NaN where nothing was counted:
    vehicle totals, or one row a class. ``sd`` goes with an array and has an entry a link.

    Count ``i`` is modelled by ``(matrix @ class_flows.ravel())[i]`` and observed as ``values[i]``.
    """

    def __init__(
        self,
        scenario: Scenario,
        counts: Counts | ArrayLike,
        *,
        sd: ArrayLike | None = None,
        name: str = "",
    ) -> None:
        if not isinstance(counts, Counts):
            counts = _in_link_order(scenario, np.asarray(counts, dtype=float), sd)
        elif sd is not None:
            raise InputError("sd goes with an array of counts; a table has its own sd column")
        self.scenario, self.counts, self.name = scenario, counts, name
        links, notes = _match(scenario.network, counts)
        self.unmatched = [counts.label(row) for row, found in enumerate(links) if not found]
        if self.unmatched:
            notes.append(f"Counts that match no link are left out: {some(self.unmatched)}.")
        self.notes = (*counts.notes, *notes)

        size, n_classes = scenario.network.n_links, len(scenario.classes)
        on_links = sparse.csr_array(
            (
                np.ones(sum(map(len, links))),
                np.array([a for found in links for a in found], dtype=np.int64),
                np.cumsum([0, *map(len, links)]),
            ),
            shape=(len(links), size),
        )
        matched = np.diff(on_links.indptr) > 0
        blocks, values, rows, kinds = [], [], [], []
        for kind, column in _columns(scenario, counts).items():
            seen = np.flatnonzero(matched & ~np.isnan(column))
            classes = np.ones(n_classes) if kind < 0 else np.eye(n_classes)[kind]
            blocks.append(sparse.kron(sparse.csr_array(classes[None]), on_links[seen], "csr"))
            values.append(column[seen])
            rows.append(seen)
            kinds.append(np.full(len(seen), kind))
        self.values = np.concatenate(values)
        if not len(self.values):
            raise counts.source.error(f"no count is on a link of {scenario.network.source.name}")
        self.matrix = sparse.csr_array(sparse.vstack(blocks))
        self.rows = np.concatenate(rows)  # by count: its row of `counts`
        self.kinds = np.concatenate(kinds)  # by count: its class, or -1 for a vehicle total
        self.links = on_links[self.rows]  # count x link
        self.sd = None if counts.sd is None else counts.sd[self.rows]

    @property
    def doubt(self) -> str:
        """A warning if over a tenth of the rows match no link; else ""."""
        lost, rows = len(self.unmatched), len(self.counts)
        if lost <= rows / 10:
            return ""
        return (
            f"{lost:,} of {rows:,} rows of {self.counts.source.name} match no link. "
            "Do they use the network's ids and directions?"
        )

    def label(self, count: int) -> str:
        """One count in words."""
        kind = self.kinds[count]
        parts = [self.name, f"link {self.counts.label(self.rows[count])}"]
        return ", ".join(filter(None, [*parts, self.scenario.names[kind] if kind >= 0 else ""]))

    @cached_property
    def link_totals(self) -> Floats:
        """Vehicles on each link, NaN where they were not all counted on that link alone."""
        total, by_class = self._by_link
        return np.where(np.isnan(total), by_class.sum(axis=0), total)

    @cached_property
    def class_flows(self) -> Floats:
        """Flows (class x link), NaN where the counts do not fix them.

        A vehicle total fixes them if all classes take the same routes in the same mix.
        """
        total, by_class = self._by_link
        scenario = self.scenario
        group = scenario.groups[0]
        mix = group.trips / group.trips.sum(axis=0)
        if len(scenario.groups) > 1 or np.ptp(mix, axis=1).max() > 1e-9:
            return by_class
        shares = np.zeros(len(scenario.classes))
        shares[group.classes] = mix[:, 0]
        return np.where(np.isnan(by_class), np.outer(shares, total), by_class)

    @cached_property
    def _by_link(self) -> tuple[Floats, Floats]:
        scenario = self.scenario
        table = np.full((len(scenario.classes) + 1, scenario.network.n_links), np.nan)
        table[:-1][~scenario.allowed] = 0
        single = np.diff(self.links.indptr) == 1
        table[self.kinds[single], self.links[single].indices] = self.values[single]
        return table[-1], table[:-1]

    def imbalance(self) -> tuple[Floats, Floats]:
        """By node: vehicles that appear or vanish, and that pass. NaN unless all are counted."""
        network, flow = self.scenario.network, self.link_totals
        size = len(network.nodes)
        arrive = np.bincount(network.head, flow, size).astype(float)
        leave = np.bincount(network.tail, flow, size).astype(float)
        for group in self.scenario.groups:
            arrive += np.bincount(group.origin, group.trips.sum(axis=0), size)
            leave += np.bincount(group.destination, group.trips.sum(axis=0), size)
        return leave - arrive, (leave + arrive) / 2

    def __repr__(self) -> str:
        return f"Observation({self.scenario!r}, {len(self.values):,} counts)"


def _in_link_order(scenario: Scenario, values: Floats, sd: ArrayLike | None) -> Counts:
    network = scenario.network
    if values.shape not in ((network.n_links,), scenario.times.shape):
        raise InputError(
            f"counts: an array of shape {values.shape}, but the scenario has "
            f"{len(scenario.classes)} classes and {network.n_links} links"
        )
    return Counts(
        total=values if values.ndim == 1 else None,
        by_class={} if values.ndim == 1 else dict(zip(scenario.names, values, strict=True)),
        link_ids=network.link_ids,
        ends=tuple(network.ends()),
        sd=None if sd is None else np.broadcast_to(np.asarray(sd, dtype=float), network.n_links),
    )


def _columns(scenario: Scenario, counts: Counts) -> dict[int, Floats]:
    """The columns to use, by class position; -1 is the total. No vehicle is used twice."""
    names = [name.casefold() for name in scenario.names]
    given = {name.casefold(): column for name, column in counts.by_class.items()}
    if unknown := [name for name in given if name not in names]:
        raise counts.source.error(
            f"there are counts of class {some(unknown)}, but the model has "
            f"{', '.join(scenario.names) if len(names) > 1 else 'one'}; "
            "give the classes (--classes), or only vehicle totals"
        )
    columns = {names.index(name): column for name, column in given.items()}
    if counts.total is not None:
        implied = len(columns) == len(names) and ~np.isnan(list(columns.values())).any(axis=0)
        columns[-1] = np.where(implied, np.nan, counts.total)
    return columns


def _match(network: Network, counts: Counts) -> tuple[list[list[int]], list[str]]:
    """The links that each row counts, and notes on the choices made."""
    by_id, by_ends = defaultdict(list), defaultdict(list)
    for a, (link, ends) in enumerate(zip(network.link_ids, network.ends(), strict=True)):
        by_id[link].append(a)
        by_ends[ends].append(a)
    turn: Counter[tuple[str, str]] = Counter()
    repeats = Counter(counts.ends if counts.in_link_order else ())
    taken: set[int] = set()
    links, summed, disputed = [], [], []
    for row in range(len(counts)):
        link = counts.link_ids[row] if counts.link_ids else ""
        found = by_id.get(link, [])
        if counts.ends and all(ends := counts.ends[row]):
            between = by_ends.get(ends, [])
            if repeats[ends] == len(between) > 1:
                between = [between[turn[ends]]]
                turn[ends] += 1
            both = [a for a in between if a in found]
            if link and between and not both:
                disputed.append(counts.label(row))
            found = both or between
        if taken.intersection(found):
            raise counts.source.error(
                f"link {counts.label(row)} is counted a second time; give one row a link, "
                "a link_id for parallel links, and one file for each day or period",
                row,
            )
        taken.update(found)
        links.append(found)
        if len(found) > 1:
            summed.append(counts.label(row))
    notes = []
    if summed:
        notes.append(f"A count that fits several links is taken as their sum: {some(summed)}.")
    if disputed:
        notes.append(f"Where link_id and end nodes disagree, the nodes are used: {some(disputed)}.")
    return links, notes
