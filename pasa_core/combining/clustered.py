"""Clustered errors: c·V(Σ_g S_g S_g')V, where S_g is cluster g's score over all blocks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pasa_core.basics.arrays import Floats, Hashes, Ints
from pasa_core.combining.correction import Solution
from pasa_core.combining.pool import AlignedSummary, Pool
from pasa_core.combining.uncertainty import quadratic_forms, relative_error
from pasa_core.data.coding import Coding
from pasa_core.data.rows import Rows, concatenate
from pasa_core.folding.clusters import Clusters, buckets, unpacked
from pasa_core.native.design import make_design
from pasa_core.native.grouping import distinct, group


@dataclass(frozen=True)
class Meat:
    """Σ_g S_g S_g'. Rows set aside by separation are in no cluster, and not in `n`."""

    matrix: Floats
    count: int  # G
    n: float
    merged: bool = False  # whether the clusters are buckets
    error: float = 0.0  # the relative error that sampling adds to the standard errors

    def factor(self, rank: int) -> float:
        """statsmodels' c = G/(G − 1)·(N − 1)/(N − p), or NaN if there is too little data."""
        if self.count < 2 or self.n <= rank:
            return np.nan
        return self.count / (self.count - 1) * (self.n - 1) / (self.n - rank)

    def covariance(self, inverse: Floats, rank: int) -> Floats:
        covariance: Floats = self.factor(rank) * inverse @ self.matrix @ inverse
        return covariance

    @property
    def bucket_error(self) -> float:
        """A variance estimated from G squares has a standard error's relative error of 1/√(2G)."""
        return float(1 / np.sqrt(2 * self.count)) if self.merged else 0.0


def _folded(share: AlignedSummary) -> Clusters | None:
    return share.placed.summary.clusters if share.sums else None


class ClusterScores:
    """Every row at hand in one design, with its cluster's number and its share's."""

    def __init__(self, pool: Pool, solution: Solution) -> None:
        self._pool, self._solution = pool, solution
        pairs = solution.pairs
        owners = [k for k, share in enumerate(pool.summaries) for _ in share.at_hand]
        rows = concatenate([_design_only(kept.batch.rows) for kept in solution.at_hand])
        self._rows, self.design = rows, make_design(pool.layout, rows, pool.centre)
        self._owners = np.repeat(owners, [len(kept.batch.rows) for kept in solution.at_hand])
        of, firsts = group(hashes := np.asarray(rows.clusters, np.uint64))
        self._find_keys(hashes[firsts])
        self.of = self._numbers(hashes[firsts]).take(of)
        self.weight = np.concatenate([fit.likelihood.weight for _, fit in pairs])

        curved = [
            (own := _folded(pool.summaries[k])) and own.quadratics is not None for k in owners
        ]
        self._remainder = np.concatenate(
            [
                kept.remainder(fit.eta, fit.likelihood.score, bool(is_curved))
                for (kept, fit), is_curved in zip(pairs, curved, strict=True)
            ]
        )
        chances = [
            0 * fit.eta if kept.chance_unsampled is None else kept.chance_unsampled
            for kept, fit in pairs
        ]
        self._noise = np.concatenate(chances) * self._remainder**2
        self.scores: Floats = self.by(np.zeros(len(pool.summaries), np.intp))[0]

    def _find_keys(self, at_hand: Hashes) -> None:
        """If any block has merged, or together they pass the limit, all are merged alike."""
        parts = [own for share in self._pool.summaries if (own := share.placed.summary.clusters)]
        keys = distinct(np.concatenate([at_hand, *(own.keys for own in parts)]))
        self.merged = len(keys) > self._pool.plan.max_clusters or any(own.merged for own in parts)
        self._keys = np.sort(distinct(buckets(self._pool.plan, keys)) if self.merged else keys)

    def _numbers(self, hashes: Hashes) -> Ints:
        keys = buckets(self._pool.plan, hashes) if self.merged else hashes
        return np.searchsorted(self._keys, keys)

    def __len__(self) -> int:
        return len(self._keys)

    def sum_by_cluster(self, values: Floats) -> Floats:
        return np.bincount(self.of, values, len(self)).astype(np.float64, copy=False)

    def squares(self, w: Floats, directions: Floats) -> Floats:
        """[direction, cluster]: Σ w(x'u)² over the rows at hand."""
        return self.design.squares_by(w, self.of, directions, len(self)).T

    def shock_variance(self) -> float:
        """The variance of η that a cluster's own shock is taken to have: an average row's noise.

        It is less where a sample stands for many rows, or the sample's noise would pass for shocks.
        """
        batches = [kept.batch for kept in self._solution.at_hand]
        records = sum(batch.counted(batch.rows.records).sum() for batch in batches)
        squared = sum(batch.counted(batch.counted(batch.rows.records)).sum() for batch in batches)
        return float(records / self.weight.sum() * records / squared)

    def information_of(self, wanted: Ints, at_once: int) -> Iterator[tuple[Ints, Floats]]:
        """The wanted clusters, so many at once, with the information J_g of each."""
        width, pool = self.design.width, self._pool
        for start in range(0, len(wanted), at_once):
            lot = wanted[start : start + at_once]
            places = np.full(len(self), -1)
            places[lot] = np.arange(len(lot))
            inside = np.flatnonzero((of_rows := places[self.of]) >= 0)
            triangles = np.zeros((len(lot), width * (width + 1) // 2))
            design = make_design(pool.layout, self._rows[inside], pool.centre)
            design.add_gram_by(self.weight[inside], of_rows[inside], triangles)
            yield lot, unpacked(triangles, width)

    def by(self, groups: Ints) -> Floats:
        """S_g within each group of shares, as [group, cluster, column]."""
        count, width, beta = groups.max() + 1, self.design.width, self._solution.point.beta
        scores = np.zeros((count * len(self), width))
        self.design.add_cross_by(
            self._remainder, groups[self._owners] * len(self) + self.of, scores
        )
        for share, place in zip(self._pool.summaries, groups, strict=True):
            own, embedding = _folded(share), share.embedding
            if own is None or embedding is None or self._solution.sample_alone:
                continue
            found = own.quadratics.at(embedding.backward(beta)) if own.quadratics else own.scores
            np.add.at(scores, place * len(self) + self._numbers(own.keys), embedding.sums(found))
        return scores.reshape(count, len(self), width)

    def meat(self, coding: Coding) -> Meat:
        influence = self._solution.inverse @ coding.report.T
        whole, error = self.scores.T @ self.scores, 0.0
        matrix = whole
        if self._noise.any():
            # Each S_g carries the sample's noise, whose square would add to the meat.
            matrix = whole - self.design.gram(self._noise)
            matrix = whole if (quadratic_forms(influence, matrix) < 0).any() else matrix
            own = self.squares(self._noise, influence)
            noise = 4 * np.einsum("jg,gj->j", own, (self.scores @ influence) ** 2)
            error = relative_error(noise, quadratic_forms(influence, matrix))
        count, n = self._used()
        return Meat(matrix=matrix, count=count, n=n, merged=self.merged, error=error)

    def _used(self) -> tuple[int, float]:
        """The clusters and the records that separation has not set aside."""
        aside, n = [], float(self._pool.outcomes.n)
        for kept, fit in self._solution.pairs:
            batch, multiples = kept.batch, fit.batch.multiples
            aside.append(np.zeros(len(fit.eta), bool) if multiples is None else multiples == 0)
            n -= batch.counted(aside[-1] * (batch.within.records if batch.within else 1.0)).sum()
        marked = np.concatenate(aside).astype(np.float64)
        only_aside = (self.sum_by_cluster(marked) > 0) & (self.sum_by_cluster(1 - marked) == 0)
        return len(self) - int(only_aside.sum()), n


def _design_only(rows: Rows) -> Rows:
    """Alike for rows and for cells."""
    values = rows.values[rows.lead - 1 :]
    return replace(rows, columns=values, weighted=False, has_offset=False, moments=None)
