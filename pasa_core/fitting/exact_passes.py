"""Further passes at the final estimate, which give exactly what the sample gives only roughly.

One finds every cluster's score, and the other the averages that effects rest on.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from pasa_core.basics.arrays import Floats, Hashes
from pasa_core.combining.clustered import Meat
from pasa_core.data.prepare import Prepared
from pasa_core.effects.averages import Averages, over_rows
from pasa_core.effects.population import Fit, in_fitted_levels
from pasa_core.fitting.dealer import LazyChunk
from pasa_core.fitting.workers import Workers
from pasa_core.glm.families import Family
from pasa_core.native.design import make_design
from pasa_core.native.grouping import group
from pasa_core.results.prediction import Fitted


@dataclass(frozen=True)
class ScoresByCluster:
    """The summed scores of some clusters, over `n` records. `sums` has a row for each key."""

    keys: Hashes
    sums: Floats
    n: int


def cluster_scores(family: Family, fitted: Fitted, prepared: Prepared) -> ScoresByCluster:
    """Each cluster's score over some rows. Rows set aside by separation count in no cluster."""
    predictor = fitted.predictor
    rows = in_fitted_levels(prepared, predictor)
    design = make_design(predictor.layout, rows, predictor.centre)
    is_separated = design.moves_along(fitted.separating_directions)
    if is_separated.any():
        rows = rows[~is_separated]
        design = make_design(predictor.layout, rows, predictor.centre)
    hashes = np.asarray(rows.clusters, np.uint64)
    cluster_of_row, firsts = group(hashes)
    sums = np.zeros((len(firsts), design.width))
    if len(rows):
        swept = design.sweep(family, predictor.beta, rows, rows.weight, whole=False)
        design.add_cross_by(swept.likelihood.score, cluster_of_row, sums)
    return ScoresByCluster(hashes[firsts], sums, len(rows))


def _joined(pieces: list[ScoresByCluster]) -> ScoresByCluster:
    """Add the pieces together, so that each cluster appears once."""
    keys = np.concatenate([piece.keys for piece in pieces])
    places, firsts = group(keys)
    sums = np.zeros((len(firsts), pieces[0].sums.shape[1]))
    start = 0
    for piece in pieces:
        sums[places[start : start + len(piece.keys)]] += piece.sums
        start += len(piece.keys)
    return ScoresByCluster(keys[firsts], sums, sum(piece.n for piece in pieces))


def summed(every: Iterable[ScoresByCluster]) -> ScoresByCluster:
    """Add up a long run of pieces, without holding them all at once."""
    pieces: list[ScoresByCluster] = []
    pending_keys = 0
    for scores in every:
        pieces.append(scores)
        pending_keys += len(scores.keys)
        # Joining only when the keys have doubled keeps the time in proportion to the rows.
        if pending_keys > 2 * len(pieces[0].keys):
            pieces = [_joined(pieces)]
            pending_keys = len(pieces[0].keys)
    return _joined(pieces)


def meat_of(whole: ScoresByCluster) -> Meat:
    return Meat(matrix=whole.sums.T @ whole.sums, count=len(whole.keys), n=whole.n)


def exact_meat(
    family: Family, fitted: Fitted, chunks: Iterable[LazyChunk], workers: Workers
) -> Meat:
    """The meat of the clustered covariance, from every row's score.

    Memory grows with the clusters, by 8 bytes for each column of each.
    """

    def of_chunk(chunk: LazyChunk) -> ScoresByCluster:
        return cluster_scores(family, fitted, chunk())

    return meat_of(summed(workers.stream(partial(of_chunk, chunk) for chunk in chunks)))


def pooled(first: list[Averages], second: list[Averages]) -> list[Averages]:
    """Each effect's averages over two sets of rows together."""
    return [a.pooled(b) for a, b in zip(first, second, strict=True)]


def exact_averages(fit: Fit, chunks: Iterable[LazyChunk], workers: Workers) -> list[Averages]:
    """The averages that the model's effects rest on, over every row."""

    def of_chunk(chunk: LazyChunk) -> list[Averages]:
        prepared = chunk()
        return over_rows(fit, prepared) if len(prepared.rows) else []

    return reduce(pooled, filter(None, workers.stream(partial(of_chunk, c) for c in chunks)))
