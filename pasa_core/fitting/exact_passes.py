"""Further passes at the final estimate, which give exactly what the sample gives only roughly.

One finds every cluster's score, and the other the averages that effects rest on.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from pasa_core.basics.arrays import Floats, Hashes
from pasa_core.combining.clustered import Meat
from pasa_core.data.levels import positions
from pasa_core.data.prepare import Prepared
from pasa_core.effects.averages import Averages, over_rows
from pasa_core.effects.population import Fit
from pasa_core.fitting.dealer import Chunk
from pasa_core.fitting.workers import Workers
from pasa_core.glm.families import Family
from pasa_core.native.design import make_design
from pasa_core.native.grouping import group
from pasa_core.results.prediction import Fitted


@dataclass(frozen=True)
class ScoresByCluster:
    """A row of `sums` for each key, over `n` records."""

    keys: Hashes
    sums: Floats
    n: int


def cluster_scores(family: Family, fitted: Fitted, prepared: Prepared) -> ScoresByCluster:
    """Rows set aside by separation count in no cluster."""
    known = fitted.predictor
    maps = [positions(*pair) for pair in zip(prepared.levels, known.levels, strict=True)]
    rows = prepared.rows.recoded([np.maximum(table, 0) for table in maps])
    design = make_design(known.layout, rows, known.centre)
    if (aside := design.moves_along(fitted.separating_directions)).any():
        rows = rows[~aside]
        design = make_design(known.layout, rows, known.centre)
    hashes = np.asarray(rows.clusters, np.uint64)
    of, firsts = group(hashes)
    sums = np.zeros((len(firsts), design.width))
    if len(rows):
        swept = design.sweep(family, known.beta, rows, rows.weight, whole=False)
        design.add_cross_by(swept.likelihood.score, of, sums)
    return ScoresByCluster(hashes[firsts], sums, len(rows))


def added(pieces: list[ScoresByCluster]) -> ScoresByCluster:
    keys = np.concatenate([piece.keys for piece in pieces])
    of, firsts = group(keys)
    sums, start = np.zeros((len(firsts), pieces[0].sums.shape[1])), 0
    for piece in pieces:
        sums[of[start : start + len(piece.keys)]] += piece.sums
        start += len(piece.keys)
    return ScoresByCluster(keys[firsts], sums, sum(piece.n for piece in pieces))


def summed(every: Iterable[ScoresByCluster]) -> ScoresByCluster:
    pieces: list[ScoresByCluster] = []
    piled = 0
    for scores in every:
        pieces.append(scores)
        # Adding up only when the pile has doubled keeps the time in step with the rows.
        if (piled := piled + len(scores.keys)) > 2 * len(pieces[0].keys):
            pieces = [added(pieces)]
            piled = len(pieces[0].keys)
    return added(pieces)


def meat_of(whole: ScoresByCluster) -> Meat:
    return Meat(matrix=whole.sums.T @ whole.sums, count=len(whole.keys), n=whole.n)


def exact_meat(family: Family, fitted: Fitted, chunks: Iterable[Chunk], workers: Workers) -> Meat:
    """Memory grows with the clusters, by 8 bytes for each column of each."""

    def of_chunk(chunk: Chunk) -> ScoresByCluster:
        return cluster_scores(family, fitted, chunk())

    return meat_of(summed(workers.stream(partial(of_chunk, chunk) for chunk in chunks)))


def pooled(first: list[Averages], second: list[Averages]) -> list[Averages]:
    return [a.pooled(b) for a, b in zip(first, second, strict=True)]


def exact_averages(fit: Fit, chunks: Iterable[Chunk], workers: Workers) -> list[Averages]:
    def of_chunk(chunk: Chunk) -> list[Averages]:
        prepared = chunk()
        return over_rows(fit, prepared) if len(prepared.rows) else []

    return reduce(pooled, filter(None, workers.stream(partial(of_chunk, c) for c in chunks)))
