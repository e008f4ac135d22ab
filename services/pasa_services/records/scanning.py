"""Scan a batch, and teach the scanner each schema that it meets."""

import ctypes
from collections.abc import Iterable, Sequence

import numpy as np

from pasa_core.basics.arrays import Ints
from pasa_core.basics.json_text import parse_json
from pasa_core.native.scan_plans import PAYLOAD, ScanPlan
from pasa_core.native.scanner import Scanned, Scanner, ScanStatus
from pasa_services.records.connect import plan_for
from pasa_services.records.registry import Registry, schema_id

# These bound the time and memory that ever new schemas can take. A schema that is not learnt is
# read plainly, with the same meaning.
_NEW_PLANS_AT_ONCE = 32
_MOST_PLANS = 256
_LONGEST_CONNECT_SCHEMA = 2**18


class LearningScanner:
    def __init__(
        self, kernels: ctypes.CDLL, names: Sequence[str], registry: Registry | None
    ) -> None:
        self._scanner, self._registry = Scanner(kernels, names), registry

    def scan(
        self, values: list[bytes], lengths: Ints, ids: Sequence[bytes | None], unfit: Iterable[int]
    ) -> Scanned:
        """`ids` has each message's schema header, or is empty. The `unfit` messages are left."""
        headers = np.zeros(len(values), np.int64)
        if ids and self._registry is not None:
            # An empty value may be a tombstone.
            unnamed = {each for each in set(ids) if each and not schema_id(each)}
            pairs = zip(ids, values, strict=True)
            values = [b"" if not v or h in unnamed else h + v if h else v for h, v in pairs]
            framed = np.fromiter(map(len, values), np.int64, len(values))
            headers, lengths = np.maximum(framed - lengths, 0), framed
        for i in unfit:
            values[i], lengths[i] = b"", 0
        scanned = self._scanner.scan(values, lengths, headers)
        if ScanStatus.NEW_SCHEMA in scanned.statuses and (new := self._new_plans(scanned, values)):
            self._scanner.use([*new, *self._scanner.plans][:_MOST_PLANS])
            scanned = self._scanner.scan(values, lengths, headers)
        return scanned

    def _new_plans(self, scanned: Scanned, values: list[bytes]) -> list[ScanPlan]:
        plans: list[ScanPlan] = []
        keys, nodes = tuple(plan.key for plan in self._scanner.plans), self._scanner.nodes
        for i in np.flatnonzero(scanned.statuses == ScanStatus.NEW_SCHEMA).tolist():
            schema, plan = scanned.connect_schema(i), None
            if (schema or values[i]).startswith(keys) or len(schema) > _LONGEST_CONNECT_SCHEMA:
                continue
            if schema:
                plan = plan_for(schema, parse_json(schema), nodes, PAYLOAD)
            elif self._registry is not None and len(values[i]) > 5:
                plan = self._registry.plan(values[i], nodes)
            if plan is not None:
                plans, keys = [*plans, plan], (*keys, plan.key)
            if len(plans) == _NEW_PLANS_AT_ONCE:
                break
        return plans
