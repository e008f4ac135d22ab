"""Each cluster's score, over the rows that have left the cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pasa_core.basics.arrays import Floats, Hashes, Ints
from pasa_core.data.rows import Rows
from pasa_core.folding.plan import FoldPlan
from pasa_core.native.grouping import distinct, group
from pasa_core.numerics.objective import BatchFit
from pasa_core.numerics.quadratic import Embedding


def buckets(plan: FoldPlan, hashes: Hashes) -> Hashes:
    """Unions of clusters, the same in every block. A bucket's own bucket is itself."""
    return hashes % np.uint64(plan.max_clusters)


def unpacked(triangles: Floats, width: int) -> Floats:
    """Symmetric matrices, from their lower triangles packed line by line."""
    lines, columns = np.tril_indices(width)
    squares = np.empty((len(triangles), width, width))
    squares[:, lines, columns] = squares[:, columns, lines] = triangles
    return squares


@dataclass(frozen=True)
class Quadratics:
    """Cluster g's score at β is h_g − J_g·β. Each J_g is a lower triangle, packed line by line."""

    gradients: Floats
    information: Floats

    def at(self, beta: Floats) -> Floats:
        scores = self.gradients.copy()
        for j in range(len(beta)):
            line = self.information[:, j * (j + 1) // 2 :][:, : j + 1]
            scores[:, j] -= line @ beta[: j + 1]
            scores[:, :j] -= line[:, :j] * beta[j]
        return scores


@dataclass
class Clusters:
    """Every table has a row for each key, and is changed in place."""

    plan: FoldPlan
    keys: Hashes  # in order: the hash of each cluster seen, or each bucket
    merged: bool  # whether the keys are buckets
    scores: Floats  # at the anchors
    quadratics: Quadratics | None  # None once they have outgrown the plan's bytes

    @staticmethod
    def empty(plan: FoldPlan) -> "Clusters":
        quadratics = Quadratics(np.zeros((0, 0)), np.zeros((0, 0)))
        return Clusters(plan, np.zeros(0, np.uint64), False, np.zeros((0, 0)), quadratics)

    def admit(self, hashes: Hashes) -> Hashes:
        """Make room for some rows' clusters. Gives the keys that those rows now go by."""
        keys = buckets(self.plan, hashes) if self.merged else hashes
        if self._has_every_bucket:
            return keys
        every = distinct(np.concatenate([self.keys, keys]))
        if len(every) == len(self.keys):
            return keys
        if len(every) > self.plan.max_clusters:
            self._to_buckets()
            return self.admit(hashes)
        every.sort()
        self._regroup(every, np.searchsorted(every, self.keys))
        return keys

    @property
    def _has_every_bucket(self) -> bool:
        return self.merged and len(self.keys) == self.plan.max_clusters

    def places(self, keys: Hashes) -> Ints:
        if self._has_every_bucket:
            return keys.view(np.int64)
        of, firsts = group(keys)
        return np.searchsorted(self.keys, keys.take(firsts)).take(of)

    def _to_buckets(self) -> None:
        self.merged = True
        self._regroup(*np.unique(buckets(self.plan, self.keys), return_inverse=True))

    def _regroup(self, keys: Hashes, places: Ints) -> None:
        def regrouped(table: Floats) -> Floats:
            wider = np.zeros((len(keys), table.shape[1]))
            if self.merged:
                np.add.at(wider, places, table)
            else:
                wider[places] = table
            return wider

        self._drop_if_large(len(keys), self.scores.shape[1])
        self.keys = keys
        self._change(regrouped, regrouped)

    def _change(
        self, vectors: Callable[[Floats], Floats], triangles: Callable[[Floats], Floats]
    ) -> None:
        self.scores, old = vectors(self.scores), self.quadratics
        self.quadratics = old and Quadratics(vectors(old.gradients), triangles(old.information))

    def _drop_if_large(self, count: int, width: int) -> None:
        if 4 * count * width * (width + 1) > self.plan.cluster_bytes:
            self.quadratics = None

    def take(self, rows: Rows, fit: BatchFit) -> None:
        """Add admitted rows, evaluated at their anchor."""
        design, (_, score, weight) = fit.batch.design, fit.likelihood
        places = self.places(self.keys_of(rows))
        design.add_cross_by(score, places, self.scores)
        if (own := self.quadratics) is not None:
            at_zero = score + weight * (fit.eta if rows.offset is None else fit.eta - rows.offset)
            design.add_cross_by(at_zero, places, own.gradients)
            design.add_gram_by(weight, places, own.information)

    def keys_of(self, rows: Rows) -> Hashes:
        """A row that waited in the cells may have been admitted before the merge into buckets."""
        if rows.clusters is None:
            raise ValueError("The rows have no clusters.")
        return buckets(self.plan, rows.clusters) if self.merged else rows.clusters

    def aligned(self, embedding: Embedding) -> "Clusters":
        """Clusters that have taken no rows yet have no columns, and fit any embedding."""
        other, width = replace(self), self.scores.shape[1]
        other._drop_if_large(len(self.keys), embedding.width)
        lines, columns = np.tril_indices(embedding.width)

        def vectors(table: Floats) -> Floats:
            return embedding.sums(table) if width else np.zeros((len(table), embedding.width))

        def triangles(table: Floats) -> Floats:
            if not width:
                return np.zeros((len(table), len(lines)))
            squares = embedding.sums(embedding.sums(unpacked(table, width)).swapaxes(1, 2))
            return np.ascontiguousarray(squares[:, lines, columns])

        other._change(vectors, triangles)
        return other

    def merge(self, other: "Clusters") -> None:
        """Of clusters in the same columns, or with none."""
        if other.merged and not self.merged:
            self._to_buckets()
        keys = self.admit(other.keys)
        places = self.places(keys)
        if not other.scores.size:
            return
        np.add.at(self.scores, places, other.scores)
        if self.quadratics is None or other.quadratics is None:
            self.quadratics = None
            return
        np.add.at(self.quadratics.gradients, places, other.quadratics.gradients)
        np.add.at(self.quadratics.information, places, other.quadratics.information)
