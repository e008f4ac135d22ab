"""One more pass at the final estimate, which gives the effects' averages exactly."""

from collections.abc import Iterable
from functools import partial, reduce

from pasa_core.effects.averages import Averages, over_rows
from pasa_core.effects.population import Fit
from pasa_core.fitting.dealer import Chunk
from pasa_core.fitting.workers import Workers


def pooled(first: list[Averages], second: list[Averages]) -> list[Averages]:
    return [a.pooled(b) for a, b in zip(first, second, strict=True)]


def exact_averages(fit: Fit, chunks: Iterable[Chunk], workers: Workers) -> list[Averages]:
    def of_chunk(chunk: Chunk) -> list[Averages]:
        prepared = chunk()
        return over_rows(fit, prepared) if len(prepared.rows) else []

    return reduce(pooled, filter(None, workers.stream(partial(of_chunk, c) for c in chunks)))
