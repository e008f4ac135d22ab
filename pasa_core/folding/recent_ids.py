"""The ids of a partition's latest usable records, by which `unique` tells a copy.

Records are numbered from 0, copies too. One is a duplicate if any of the `within` before it has its
id. The ids' hashes are stored in that order, in the parts ids.0, ids.1 and so on, of equal length.
So only the last part ever grows, and the first is dropped whole when it is out of reach.
"""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pasa_core.basics.arrays import Hashes, Ints, Mask
from pasa_core.basics.framing import damaged
from pasa_core.data.prepare import Prepared

_PREFIX = "ids."
_STORED = np.dtype("<u8")
_PARTS = 8  # More would lengthen every manifest, and fewer would keep more ids than are needed.
_LEAST_PART = 256


class _SortedIds(NamedTuple):
    """A run of records, sorted for searching: by the hash of the id, and then by number."""

    hashes: Hashes
    numbers: Ints

    @staticmethod
    def of(hashes: Hashes, first: int) -> "_SortedIds":
        """Sort the ids of consecutive records, of which the first has the number `first`."""
        order = np.argsort(hashes)
        ordered = hashes[order]
        if (ordered[1:] == ordered[:-1]).any():  # Only then is the slower, stable sort needed.
            order = np.argsort(hashes, kind="stable")
        return _SortedIds(ordered, first + order)

    def joined(self, later: "_SortedIds", oldest: int) -> "_SortedIds":
        """Merge with a later run, leaving out the records that are numbered below `oldest`."""
        hashes = np.concatenate([self.hashes, later.hashes])
        numbers = np.concatenate([self.numbers, later.numbers])
        order = np.argsort(hashes, kind="stable")
        order = order[numbers[order] >= oldest]
        return _SortedIds(hashes[order], numbers[order])


class RecentIds:
    """Tells whether a record's id is among those of the `within` records before it."""

    def __init__(self, within: int) -> None:
        self._within = within
        self._part_size = max(_LEAST_PART, math.ceil(within / _PARTS))
        self.count = 0  # the records seen, which is the next one's number
        self._parts: dict[int, bytearray] = {}
        # The same ids, sorted. Each run is under half as long as the one before, so they are few.
        self._runs: list[_SortedIds] = []

    def __deepcopy__(self, memo: object) -> "RecentIds":
        """A copy shares all parts but the last, since only that one ever changes."""
        other = copy.copy(self)
        other._runs = list(self._runs)
        other._parts = dict(self._parts)
        if self._parts:
            last = max(self._parts)
            other._parts[last] = bytearray(self._parts[last])
        return other

    def screen(self, prepared: Prepared) -> Prepared:
        """Skip the duplicates, and remember every id."""
        if prepared.ids is None or not len(prepared.ids):
            return prepared
        repeated = self._search(prepared.ids)
        self._remember(prepared.ids)
        return replace(prepared, ids=None).skipping(repeated, "duplicate")

    def _search(self, ids: Hashes) -> Mask:
        """Which of the next records are duplicates. Their ids join the sorted runs."""
        if self._parts and not self._runs:
            # Stored ids are sorted here and not on loading, since an aggregator never searches.
            stored = np.frombuffer(b"".join(self._parts.values()), _STORED)
            self._runs = [_SortedIds.of(stored, self.count - len(stored))]
        new = _SortedIds.of(ids, self.count)
        oldest_in_reach = new.numbers - self._within

        # Among the new records, an earlier copy is the neighbour in sorted order.
        is_copy = np.zeros(len(ids), bool)
        has_same_id = new.hashes[1:] == new.hashes[:-1]
        is_copy[1:] = has_same_id & (new.numbers[:-1] >= oldest_in_reach[1:])
        for run in self._runs:
            last = np.searchsorted(run.hashes, new.hashes, "right") - 1
            is_copy |= (run.hashes[last] == new.hashes) & (run.numbers[last] >= oldest_in_reach)
        repeated = np.zeros(len(ids), bool)
        repeated[new.numbers[is_copy] - self.count] = True

        while self._runs and len(self._runs[-1].hashes) <= 2 * len(new.hashes):
            new = self._runs.pop().joined(new, oldest=self.count + len(ids) - self._within)
        self._runs.append(new)
        return repeated

    def _remember(self, ids: Hashes) -> None:
        """Append the ids to the stored parts, and drop the parts that are out of reach."""
        while len(ids):
            part, used = divmod(self.count, self._part_size)
            piece, ids = ids[: self._part_size - used], ids[self._part_size - used :]
            self._parts.setdefault(part, bytearray()).extend(piece.astype(_STORED).tobytes())
            self.count += len(piece)
        self._parts = {k: part for k, part in self._parts.items() if k >= self._first_part}

    @property
    def _first_part(self) -> int:
        return max(0, self.count - self._within) // self._part_size

    def stored_parts(self) -> dict[str, bytes]:
        return {f"{_PREFIX}{k}": bytes(part) for k, part in self._parts.items()}

    def load(self, parts: Mapping[str, bytes], count: int) -> None:
        """Read the stored ids of a partition that has had `count` records."""
        self.count = count
        part_count = (count + self._part_size - 1) // self._part_size
        for k in range(self._first_part, part_count):
            self._parts[k] = bytearray(parts.get(f"{_PREFIX}{k}", b""))
            size = min(self._part_size, count - k * self._part_size)
            if len(self._parts[k]) != size * _STORED.itemsize:
                raise damaged("some of its remembered ids are missing")
