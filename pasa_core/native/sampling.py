"""The rule for a row's importance, and a sweep that applies it while it reads a long batch.

The rule is written once here and once in kernels/sweep.c, and a test holds the two together.
"""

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


class ImportanceRule(NamedTuple):
    """A row's importance is the larger of its share in the estimate and in the standard errors:

        share in the estimate = v · (1 + inflation·v) · max(w, mean_weight)
        share in the errors   = per_pearson · its squared Pearson residual

    Here w is the row's Fisher weight, and v is n times the variance of its η at the anchor. So v·w
    is n times its leverage. The rest allows for an anchor that is poorly known, at which the
    quadratic is poor and w may be far too small. folding/importance.py sets the constants.
    """

    least_variance: float
    inflation: float
    mean_weight: float
    per_pearson: float
    most: float  # No importance is larger.

    def variances(self, design: Design, covariance: Floats) -> Floats:
        """Each row's v, given n times the covariance of the anchor."""
        return np.maximum(design.variances(covariance), self.least_variance)

    def share_in_estimate(
        self, variance: Floats, weight: Floats, records: Floats | int = 1
    ) -> Floats:
        """Each row's share in the estimate. A cell stands for several `records`."""
        inflated: Floats = (variance * self.inflation + 1) * variance
        return inflated * np.maximum(weight, self.mean_weight * records)

    def importance(
        self, in_estimate: Floats, pearson: Floats, in_meat: Floats | None = None
    ) -> Floats:
        """Each row's largest share. Robust errors add a third, its share in the sandwich's meat."""
        largest: Floats = pearson * self.per_pearson
        np.fmax(in_estimate, largest, out=largest)
        if in_meat is not None:
            np.fmax(largest, in_meat, out=largest)
        np.minimum(largest, self.most, out=largest)
        return largest


class Sampling(NamedTuple):
    """All that a sweep needs in order to sample the rows as it reads them."""

    covariance: Floats  # n times that of the anchor
    rule: ImportanceRule
    threshold: float  # the priority that a row must pass
    heaviest: float  # a weight that no row should reach
    seed: int
    start: int  # the first row's position in the seed's sequence of draws


class Candidates(NamedTuple):
    """The rows whose priority passes the threshold, and then some sums over all the rows."""

    places: Ints
    anchors: Floats  # their η
    importance: Floats
    priority: Floats
    pearson: float
    leverage_sum: float  # Σ v·w
    share_sum: float  # of the shares in the estimate
    too_heavy: bool  # whether any row reached `Sampling.heaviest`


class SampledSweep(NamedTuple):
    """What `sweep_and_sample` gives."""

    sweep: Sweep  # Only its sums can be relied on, since the kernel keeps nothing for each row.
    score_products: Floats | None  # Σ score·xx'
    candidates: Candidates | None


def sweep_and_sample(
    design: Design,
    family: Family,
    beta: Floats,
    rows: Rows,
    sampling: Sampling | None,
    needs_score_products: bool,
) -> SampledSweep:
    """Evaluate rows at β, and pick the candidates for the sample in the same read."""
    if isinstance(design, CompiledDesign) and is_compiled(family):
        call = SweepCall(design, family, beta, rows, rows.weight, with_information=True)
        return _compiled(design, call, sampling, needs_score_products)
    sweep = design.sweep(family, beta, rows, rows.weight, True)
    score_products = design.gram(sweep.likelihood.score) if needs_score_products else None
    candidates = None if sampling is None else _candidates(design, sweep, sampling)
    return SampledSweep(sweep, score_products, candidates)


def _candidates(design: Design, sweep: Sweep, sampling: Sampling) -> Candidates:
    rule = sampling.rule
    _, score, weight = sweep.likelihood
    variance = rule.variances(design, sampling.covariance)
    in_estimate = rule.share_in_estimate(variance, weight)
    pearson = score**2 / np.maximum(weight, TINY)
    importance = rule.importance(in_estimate, pearson)
    priority = importance / uniforms(sampling.seed, sampling.start, len(design))
    places = np.flatnonzero(priority > sampling.threshold)
    return Candidates(
        places=places,
        anchors=sweep.eta[places],
        importance=importance[places],
        priority=priority[places],
        pearson=float(pearson.sum()),
        leverage_sum=float(variance @ weight),
        share_sum=float(in_estimate.sum()),
        too_heavy=not np.all(weight < sampling.heaviest),
    )


class _SamplingCall:
    """The `Sampling` structure of sweep.c. It keeps alive the arrays that this points to."""

    def __init__(self, sampling: Sampling, design: Design) -> None:
        square = (design.width, design.width)
        self._covariance = np.ascontiguousarray(sampling.covariance, np.float64).reshape(square)
        self._keys = page_keys(sampling.seed, sampling.start, len(design))
        self._places = np.empty(len(design), np.int64)
        self._anchors, self._importance, self._priority = np.empty((3, len(design)))
        struct = SamplingStruct(
            *sampling.rule,
            threshold=sampling.threshold,
            heaviest=sampling.heaviest,
            skip=sampling.start % len(PAGE),
            covariance=address(self._covariance),
            keys=address(self._keys),
            page=address(PAGE),
            places=address(self._places),
            anchors=address(self._anchors),
            importance=address(self._importance),
            priority=address(self._priority),
        )
        self.struct = ctypes.byref(struct)

    def result(self, totals: TotalsStruct) -> Candidates:
        return Candidates(
            places=self._places[: totals.drawn],
            anchors=self._anchors[: totals.drawn],
            importance=self._importance[: totals.drawn],
            priority=self._priority[: totals.drawn],
            pearson=totals.pearson,
            leverage_sum=totals.leverage_sum,
            share_sum=totals.share_sum,
            too_heavy=totals.too_heavy > 0,
        )


def _compiled(
    design: CompiledDesign, call: SweepCall, sampling: Sampling | None, needs_score_products: bool
) -> SampledSweep:
    sampling_call = None if sampling is None else _SamplingCall(sampling, design)
    scratch = design.scratch()
    score_products = np.zeros((design.width, design.width)) if needs_score_products else None
    totals = TotalsStruct()
    design.run(
        "sweep_and_sample",
        call.struct,
        None if sampling_call is None else sampling_call.struct,
        address(scratch),
        address(score_products),
        ctypes.byref(totals),
    )
    sweep = call.result(np.empty((4, 0)), totals.kernel)
    candidates = None if sampling_call is None else sampling_call.result(totals)
    return SampledSweep(sweep, score_products, candidates)
