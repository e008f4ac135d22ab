"""Sweep and sample a long batch in one read, keeping nothing of the rows that are not drawn."""

import ctypes
from typing import NamedTuple

import numpy as np

from pasa_core.basics.arrays import TINY, Floats, Ints
from pasa_core.data.design import Design, Sweep
from pasa_core.data.rows import Rows
from pasa_core.glm.families import Family
from pasa_core.kernels.columns import address
from pasa_core.kernels.library import SamplingStruct, TotalsStruct
from pasa_core.native.design import CompiledDesign, SweepCall, is_compiled
from pasa_core.native.draws import PAGE, page_keys, uniforms


class Scales(NamedTuple):
    """What makes an importance of a row's doubt, x'Vx. `folding/importance.py` explains them."""

    least_doubt: float
    per_doubt: float
    mean_weight: float
    per_pearson: float
    most: float

    def in_the_estimate(self, doubt: Floats, weight: Floats, records: Floats | int = 1) -> Floats:
        share: Floats = (doubt * self.per_doubt + 1) * doubt
        return share * np.maximum(weight, self.mean_weight * records)


class Sampling(NamedTuple):
    covariance: Floats  # V
    scales: Scales
    threshold: float  # of priority
    heaviest: float  # a weight that no row should reach
    seed: int
    start: int  # the first row's position in the seed of draws


class Drawing(NamedTuple):
    """The rows whose priority passes the threshold, and sums over all rows."""

    places: Ints
    anchors: Floats
    importance: Floats
    priority: Floats
    pearson: float
    plain: float  # of doubt × weight
    allowed: float  # of the same, with the allowance for doubt
    too_heavy: bool


class Skim(NamedTuple):
    sweep: Sweep  # only its sums can be relied on
    scored: Floats | None  # Σ score·xx'
    drawing: Drawing | None


def sweep_and_sample(
    design: Design,
    family: Family,
    beta: Floats,
    rows: Rows,
    sampling: Sampling | None,
    scored: bool,
) -> Skim:
    if isinstance(design, CompiledDesign) and is_compiled(family):
        call = SweepCall(design, family, beta, rows, rows.weight, whole=True)
        return _compiled(design, call, sampling, scored)
    swept = design.sweep(family, beta, rows, rows.weight, whole=True)
    products = design.gram(swept.likelihood.score) if scored else None
    return Skim(swept, products, None if sampling is None else _draw(design, swept, sampling))


def _draw(design: Design, swept: Sweep, sampling: Sampling) -> Drawing:
    scales, (_, score, weight) = sampling.scales, swept.likelihood
    doubt = np.maximum(design.variances(sampling.covariance), scales.least_doubt)
    allowed = scales.in_the_estimate(doubt, weight)
    pearson = score**2 / np.maximum(weight, TINY)
    importance = np.minimum(np.maximum(allowed, pearson * scales.per_pearson), scales.most)
    priority = importance / uniforms(sampling.seed, sampling.start, len(doubt))
    places = np.flatnonzero(priority > sampling.threshold)
    return Drawing(
        places=places,
        anchors=swept.eta[places],
        importance=importance[places],
        priority=priority[places],
        pearson=float(pearson.sum()),
        plain=float(doubt @ weight),
        allowed=float(allowed.sum()),
        too_heavy=not np.all(weight < sampling.heaviest),
    )


def _compiled(
    design: CompiledDesign, call: SweepCall, sampling: Sampling | None, scored: bool
) -> Skim:
    width, count, struct, totals = design.width, len(design), None, TotalsStruct()
    if sampling is not None:
        covariance = np.ascontiguousarray(sampling.covariance, np.float64).reshape(width, width)
        keys = page_keys(sampling.seed, sampling.start, count)
        places, lists = np.empty(count, np.int64), np.empty((3, count))
        numbers = (*sampling.scales, sampling.threshold, sampling.heaviest)
        pointers = map(address, (covariance, keys, PAGE, places, *lists))
        struct = ctypes.byref(SamplingStruct(*numbers, sampling.start % len(PAGE), *pointers))
    scratch, products = design.scratch(), np.zeros((width, width)) if scored else None
    design.run(
        "skim", call.struct, struct, *map(address, (scratch, products)), ctypes.byref(totals)
    )
    swept = call.found(np.empty((4, 0)), totals.kernel)
    if sampling is None:
        return Skim(swept, products, None)
    drawing = Drawing(
        places=places[: totals.drawn],
        anchors=lists[0, : totals.drawn],
        importance=lists[1, : totals.drawn],
        priority=lists[2, : totals.drawn],
        pearson=totals.pearson,
        plain=totals.plain,
        allowed=totals.allowed,
        too_heavy=totals.too_heavy > 0,
    )
    return Skim(swept, products, drawing)
