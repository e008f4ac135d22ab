"""Formats 2 and 3 of a partition.

It is the part `about`, and for each pane P these, where they are not empty:

    P.block     the levels and counts                      changes with every record
    P.tail      the unfinished batch, row by row           grows at its end, then vanishes
    P.cells     the cells' design rows                     changes when cells come or go
    P.moments   the cells' sums                            changes with every batch
    P.sums, P.sample, P.clusters                           change when rows leave the cells

With an offset, P.null.* are the same for the null model. All but the tail are MessagePack.
Under `unique` there are also the parts ids.*, which recent_ids.py describes.
Under `window`, format 3 adds the part `timeline`, which timelines.py describes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

import msgspec
import numpy as np

from pasa_core.basics.framing import Count, damaged, unpack
from pasa_core.basics.limits import MAX_ROWS_HELD
from pasa_core.data.rows import Rows
from pasa_core.folding.cells import Cells
from pasa_core.folding.clusters import Clusters, Quadratics
from pasa_core.folding.outcomes import CentralMoments
from pasa_core.folding.plan import FoldPlan
from pasa_core.folding.sample import Sample
from pasa_core.folding.stored import arrays
from pasa_core.folding.stored.arrays import narrowed, to_array, to_bytes, widened
from pasa_core.folding.stored.sums import (
    StoredSums,
    load_drawn,
    load_sums,
    store_priorities,
    store_sums,
)
from pasa_core.folding.summary import Summary

Pane = Annotated[int, msgspec.Meta(ge=-(2**62), le=2**62)]
_RowCount = Annotated[int, msgspec.Meta(ge=0, le=MAX_ROWS_HELD)]


class About(msgspec.Struct):
    fingerprint: str
    partition: Annotated[int, msgspec.Meta(ge=0, lt=2**31)]
    skipped: dict[str, Count]
    panes: list[Pane]
    # In format 2 these two were a window's time. Format 3 has the timeline in their place.
    now: Pane = 0
    recent: list[Pane] = []
    expired: Count = 0
    late: Count = 0
    ids: Count = 0  # the records that `unique` has checked
    after_span: Count = 0


class _Block(msgspec.Struct, omit_defaults=True):
    n: Count
    levels: list[list[str]]
    constant: float | None
    resting: Count
    outcome_moments: CentralMoments | None = None  # Format 2 lacks it.


class _Designs(msgspec.Struct):
    """What makes rows distinct."""

    count: _RowCount
    predictors: list[bytes]
    codes: bytes
    clusters: bytes


class _Moments(msgspec.Struct):
    """The outcome and any weight, and for cells their `Moments`."""

    outcomes: list[bytes]
    within: list[bytes]


class _Sample(msgspec.Struct):
    designs: _Designs
    moments: _Moments
    priorities: bytes
    threshold: float


class _Clusters(msgspec.Struct):
    keys: bytes
    merged: bool
    scores: bytes
    quadratics: tuple[bytes, bytes] | None


def store_block(block: Summary, prefix: str) -> dict[str, bytes]:
    for name, write in _WRITERS.items():
        if name not in block.stored:
            content = write(block)
            is_raw = content is None or isinstance(content, bytes)
            block.stored[name] = (content or b"") if is_raw else msgspec.msgpack.encode(content)
    parts = {prefix + name: part for name in _WRITERS if (part := block.stored[name])}
    return parts | (store_block(block.null, f"{prefix}null.") if block.null else {})


def load_block(
    block: Summary, parts: Mapping[str, bytes], prefix: str, earlier: Summary | None
) -> None:
    plan, own = block.plan, {name: parts.get(prefix + name, b"") for name in _WRITERS}
    head = unpack(own["block"], _Block)
    counts = arrays.level_counts(plan, head.levels)
    block.levels, block.constant = head.levels, head.constant
    block.outcome_moments = head.outcome_moments
    by_batch = ("cells", "moments", "sums", "sample", "clusters")
    if earlier is not None and all(earlier.stored.get(name) == own[name] for name in by_batch):
        block.cells, block.sums = earlier.cells, earlier.sums
        block.sample, block.clusters = earlier.sample, earlier.clusters
    else:
        _load_batches(block, own, counts)
    block.cells = replace(block.cells, resting=head.resting)
    block.restore(_load_tail(own["tail"], plan, counts))
    block.stored = own
    if block.null is not None:
        load_block(block.null, parts, f"{prefix}null.", earlier.null if earlier else None)
    if block.n != head.n or (block.null or block).n != head.n:
        raise damaged("its parts do not add up to its count")


def _load_batches(block: Summary, own: Mapping[str, bytes], counts: Sequence[int]) -> None:
    plan = block.plan
    if own["cells"]:
        designs, moments = unpack(own["cells"], _Designs), unpack(own["moments"], _Moments)
        block.cells = Cells(plan, _load_rows(designs, moments, plan, counts) or None)
    if own["sums"]:
        block.sums = load_sums(unpack(own["sums"], StoredSums), plan, counts)
    if block.sums and plan.sample_size:
        stored = unpack(own["sample"], _Sample)
        rows = _load_rows(
            stored.designs, stored.moments, plan, block.sums.coordinates.layout.counts
        )
        block.sample = Sample(plan, load_drawn(rows, stored.priorities, stored.threshold))
    if plan.max_clusters:
        width = block.sums.coordinates.layout.width if block.sums else 0
        block.clusters = _load_clusters(unpack(own["clusters"], _Clusters), plan, width)


def _designs(rows: Rows) -> _Designs:
    clusters = b"" if rows.clusters is None else to_bytes(rows.clusters, "<u8")
    predictors = list(map(narrowed, rows.predictors))
    return _Designs(len(rows), predictors, to_bytes(rows.codes, "<i2"), clusters)


def _moments(rows: Rows) -> _Moments:
    within = [] if rows.moments is None else list(map(narrowed, rows.moments))
    return _Moments(list(map(narrowed, rows.columns[: 1 + rows.weighted])), within)


def _load_rows(designs: _Designs, moments: _Moments, plan: FoldPlan, counts: Sequence[int]) -> Rows:
    count, weighted = designs.count, plan.weighted or bool(moments.within)
    if len(moments.within) not in (0, 6 if plan.robust else 3):
        raise damaged("its cells have the wrong sums")
    if len(moments.outcomes + designs.predictors) != arrays.variable_count(plan, weighted):
        raise damaged("its rows do not match the formula")
    rows = Rows(
        columns=widened(moments.outcomes + designs.predictors, count),
        codes=to_array(designs.codes, len(counts), count, dtype="<i2"),
        weighted=weighted,
        has_offset=bool(plan.formula.offsets),
        clusters=to_array(designs.clusters, count if plan.max_clusters else 0, dtype="<u8"),
        moments=widened(moments.within, count) if moments.within else None,
    )
    return arrays.checked(rows, plan, counts)


def _record_type(plan: FoldPlan) -> np.dtype[Any]:
    return np.dtype(
        [
            ("values", "<f8", (arrays.variable_count(plan, plan.weighted),)),
            ("codes", "<i2", (len(plan.formula.categorical),)),
            ("cluster", "<u8", (int(plan.max_clusters > 0),)),
        ]
    )


def _tail(block: Summary) -> bytes | None:
    if (rows := block.tail) is None:
        return None
    records = np.empty(len(rows), _record_type(block.plan))
    records["values"], records["codes"] = rows.values.T, rows.codes.T
    records["cluster"] = 0 if rows.clusters is None else rows.clusters[:, None]
    return records.tobytes()


def _load_tail(data: bytes, plan: FoldPlan, counts: Sequence[int]) -> Rows | None:
    if not data:
        return None
    dtype = _record_type(plan)
    if len(data) % dtype.itemsize or len(data) // dtype.itemsize >= plan.batch_size:
        raise damaged("its tail has the wrong length")
    records = np.frombuffer(data, dtype)
    values, codes, cluster = (np.array(records[name].T, order="C") for name in dtype.names or ())
    offsets = bool(plan.formula.offsets)
    rows = Rows(arrays.finite(values), codes, plan.weighted, offsets, clusters=cluster.ravel())
    return arrays.checked(rows, plan, counts)


def _sample(block: Summary) -> _Sample | None:
    if (drawn := block.sample.drawn()) is None:
        return None
    rows = drawn.rows
    return _Sample(_designs(rows), _moments(rows), store_priorities(drawn), drawn.threshold)


def _clusters(block: Summary) -> _Clusters | None:
    if (clusters := block.clusters) is None:
        return None
    own = clusters.quadratics
    return _Clusters(
        keys=to_bytes(clusters.keys, "<u8"),
        merged=clusters.merged,
        scores=to_bytes(clusters.scores),
        quadratics=(to_bytes(own.gradients), to_bytes(own.information)) if own else None,
    )


def _load_clusters(stored: _Clusters, plan: FoldPlan, width: int) -> Clusters:
    count = len(stored.keys) // 8
    keys, quadratics = to_array(stored.keys, count, dtype="<u8"), None
    beyond = stored.merged and (keys >= plan.max_clusters).any()
    if count > plan.max_clusters or beyond or (keys[1:] <= keys[:-1]).any():
        raise damaged("its clusters are out of order")
    if stored.quadratics is not None:
        gradients, information = stored.quadratics
        quadratics = Quadratics(
            to_array(gradients, count, width).copy(),
            to_array(information, count, width * (width + 1) // 2).copy(),
        )
    scores = to_array(stored.scores, count, width).copy()
    return Clusters(plan, keys, stored.merged, scores, quadratics)


_WRITERS: dict[str, Callable[[Summary], Any]] = {
    "block": lambda block: _Block(
        block.n, block.levels, block.constant, block.cells.resting, block.outcome_moments
    ),
    "tail": _tail,
    "cells": lambda block: block.cells.table and _designs(block.cells.table),
    "moments": lambda block: block.cells.table and _moments(block.cells.table),
    "sums": lambda block: block.sums and store_sums(block.sums),
    "sample": _sample,
    "clusters": _clusters,
}
