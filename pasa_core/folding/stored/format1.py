"""Open format 1: a head with the levels and the tail, and a body with the sums and the sample.

It has no cells, so its folded rows stay as they were folded. It lacks the likelihood's constant.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated

import msgspec

from pasa_core.basics import framing
from pasa_core.basics.framing import Count, damaged
from pasa_core.data.rows import Rows
from pasa_core.folding.plan import FoldPlan
from pasa_core.folding.sample import Sample
from pasa_core.folding.stored.arrays import checked, level_counts, to_array, variable_count
from pasa_core.folding.stored.sums import StoredSums, load_drawn, load_sums
from pasa_core.folding.summary import Summary


class _Rows(msgspec.Struct):
    count: Count
    values: bytes
    codes: bytes


class _Sample(msgspec.Struct):
    rows: _Rows
    marks: bytes
    threshold: float


class _Format1Sums(StoredSums):
    sample: _Sample | None


class Head(msgspec.Struct):
    fingerprint: str
    partition: Annotated[int, msgspec.Meta(ge=0, lt=2**31)]
    levels: list[list[str]]
    skipped: dict[str, Count]
    tail: _Rows | None
    body_checksum: int


def parts_of(data: bytes) -> dict[str, bytes]:
    """What `Block.to_bytes` wrote: the head and then the body."""
    split = framing.sealed_length(data)
    return {"head": data[:split], "body": data[split:]}


def head_of(parts: Mapping[str, bytes]) -> Head:
    return framing.unseal(b"head", parts.get("head", b""), Head)


def load_block(block: Summary, parts: Mapping[str, bytes]) -> None:
    """The body has a summary for the model and, with an offset, one for its null model."""
    head, body = head_of(parts), parts.get("body", b"")
    summaries = framing.unseal(b"body", body, list[_Format1Sums])
    if head.body_checksum != framing.checksum_of(body):
        raise damaged("its two parts were not written together")
    blocks = [block] if block.null is None else [block, block.null]
    if len(summaries) not in (0, len(blocks)):
        raise damaged("it does not match the formula")
    block.levels, counts = head.levels, level_counts(block.plan, head.levels)
    for each, summary in zip(blocks, summaries, strict=False):
        _load_summary(each, summary, counts if each is block else [])
    if head.tail is not None and not 0 < head.tail.count < block.plan.batch_size:
        raise damaged("its tail has the wrong length")
    tail = _load_rows(head.tail, block.plan, counts) if head.tail else None
    for each in blocks:
        each.constant = each.outcome_moments = None
        each.restore(tail if each is block else tail and tail.only([], []))


def _load_summary(block: Summary, stored: _Format1Sums, counts: Sequence[int]) -> None:
    plan, sample = block.plan, stored.sample
    block.sums = load_sums(stored, plan, counts)
    if (sample is not None) != bool(plan.sample_size):
        raise damaged("a part is missing")
    if sample is not None:
        rows = _load_rows(sample.rows, plan, stored.level_counts)
        block.sample = Sample(plan, load_drawn(rows, sample.marks, sample.threshold))


def _load_rows(stored: _Rows, plan: FoldPlan, counts: Sequence[int]) -> Rows:
    values = to_array(stored.values, variable_count(plan, plan.weighted), stored.count)
    codes = to_array(stored.codes, len(counts), stored.count, dtype="<i2")
    return checked(Rows(values, codes, plan.weighted, bool(plan.formula.offsets)), plan, counts)
