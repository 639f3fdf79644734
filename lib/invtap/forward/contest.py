"""The detours of all origins, with those that are the same made one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from invtap.forward.bushes import Detours
from invtap.model.base import Floats, Ints
from invtap.runtime.compiled import kernel


class Contest(NamedTuple):
    """The detours of all groups."""

    group: Ints  # by detour
    first: Ints  # by 2 * detour + side: its slice of `links`
    links: Ints
    room: Floats  # detour x side: the load that may leave that side
    shift: Floats  # by detour: the load that has gone from side 0 to side 1


def join(found: Sequence[Sequence[Detours]]) -> tuple[Contest, Ints]:
    """For the detours by group and batch. Also returns where each of them has gone."""
    parts = [part for own in found for part in own]
    sizes = [sum(len(part.key) for part in own) for own in found]
    group = np.arange(len(found), dtype=np.uint32).repeat(sizes)
    key, _, links, room = map(np.concatenate, zip(*parts, strict=True))
    length = np.concatenate([part.first[1:] - part.first[:-1] for part in parts])
    first, place = np.zeros(len(length) + 1, np.uint64), np.empty(len(key), np.int64)
    count = _merge(key, length, group, first, links, room, place)
    first = first[: 2 * count + 1]
    return Contest(group[:count], first, links[: first[-1]], room[:count], np.zeros(count)), place


def shares_leaving(contest: Contest) -> Floats:
    """Detour x side: the share of its room that has gone to the other side."""
    leaving = contest.shift[:, None] * (1.0, -1.0)
    return np.divide(leaving, contest.room, out=np.zeros(leaving.shape), where=leaving > 0)


@kernel
def _merge(
    key: Ints, length: Ints, group: Ints, first: Ints, links: Ints, room: Floats, place: Ints
) -> int:
    """Move the first of each kind to the front, in place, and return their number."""
    known, count, read, write = {0: 0}, 0, 0, 0
    for d in range(len(key)):
        place[d], size = (
            known.setdefault(key[d] + group[d], count),
            length[2 * d] + length[2 * d + 1],
        )
        if place[d] < count:
            room[place[d], 0] += room[d, 0]
            room[place[d], 1] += room[d, 1]
        else:
            for i in range(size):
                links[write + i] = links[read + i]
            first[2 * count + 1], first[2 * count + 2] = write + length[2 * d], write + size
            group[count], room[count, 0], room[count, 1] = group[d], room[d, 0], room[d, 1]
            count, write = count + 1, write + size
        read += size
    return count
