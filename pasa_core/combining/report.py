"""From blocks to a result."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pasa_core.combining import warnings
from pasa_core.combining.estimate import estimate
from pasa_core.combining.inference import Inference
from pasa_core.combining.pool import Pool, all_levels
from pasa_core.errors import DataError
from pasa_core.folding.state import BlockState
from pasa_core.model import Model
from pasa_core.numerics.objective import Mapper
from pasa_core.predictor import Predictor
from pasa_core.results.parts import BlockEstimate, OwnCoefficient, number
from pasa_core.results.prediction import Fitted
from pasa_core.results.result import Result


def _ready(blocks: Sequence[BlockState]) -> list[BlockState]:
    """The blocks that hold rows. The published estimator takes the tail as one more batch."""
    return [b.without_tail() if b.model.estimator == "paper" else b for b in blocks if b.n]


def skipped_in(blocks: Sequence[BlockState]) -> dict[str, int]:
    return dict(sorted(sum((block.skipped for block in blocks), Counter[str]()).items()))


def without_estimate(model: Model, blocks: Sequence[BlockState], why: str) -> Result:
    n, skipped = sum(block.n for block in blocks), skipped_in(blocks)
    notes = [why, *warnings.about_skipped(n, skipped, model.parsed.outcome.name)]
    return Result(model, n, skipped, notes)


def combine_states(
    model: Model, blocks: Sequence[BlockState], mapper: Mapper = map, agreement: bool = True
) -> Result:
    """`model` may differ from the blocks' own in settings that do not shape the state."""
    ready = _ready(blocks)
    if not ready:
        return without_estimate(model, blocks, "There are no usable records yet.")
    with np.errstate(all="ignore"):
        pool = Pool(model, ready, all_levels(model, ready), mapper)
        found, n = estimate(pool, agreement), pool.outcomes.n
        null_deviance, null_intercept = _null_fit(pool, ready)
        inference = Inference(model, found, n)
        coefficients, skipped = inference.coefficients(), skipped_in(blocks)
        explained = 1 - np.divide(found.deviance, null_deviance) if pool.family.linear else np.nan
        adjusted = 1 - (1 - explained) * np.divide(n - model.parsed.intercept, found.df_residual)
        predictor = Predictor(
            model.parsed, str(model.link), pool.levels, pool.centre, found.beta, null_intercept
        )
        covariance = found.spread.covariance + (0 if found.noise is None else found.noise)
        return Result(
            model,
            n,
            skipped,
            warnings.about_fit(model, found, coefficients)
            + warnings.about_outcomes(model, pool.outcomes)
            + warnings.about_skipped(n, skipped, model.parsed.outcome.name),
            coefficients,
            dispersion=number(found.spread.dispersion),
            deviance=number(found.deviance),
            null_deviance=number(null_deviance),
            df_residual=found.df_residual,
            r_squared=number(explained),
            adj_r_squared=number(adjusted),
            exact=found.exact,
            converged=found.converged,
            std_error_accuracy=number(found.spread.error)
            if found.corrected or found.exact
            else None,
            term_tests=inference.term_tests(),
            agreement=found.agreement,
            covariance=inference.covariance,
            _fitted=Fitted(predictor, covariance, found.aliases, found.runaways),
        )


def _null_fit(pool: Pool, blocks: list[BlockState]) -> tuple[float, float | None]:
    """The null deviance and, where an offset makes the null model a fit, its intercept."""
    formula = pool.model.parsed
    if not formula.offsets:
        return max(pool.outcomes.null_deviance(pool.family, formula.intercept), 0.0), None
    try:
        null = estimate(Pool(pool.model, blocks, [], pool.mapper, null=True), agreement=False)
    except DataError:
        return np.nan, None
    return null.deviance, number(null.beta[0])


def own_estimate(overall: Result, block: BlockState) -> BlockEstimate:
    """A block's fit on its own, coded with the levels of all blocks so that terms compare."""
    if not (block.n and overall.coefficients):
        return BlockEstimate(block.partition, block.n, [])
    model, levels = overall.model, overall.predictor.levels
    with np.errstate(all="ignore"):
        try:
            found = estimate(Pool(model, _ready([block]), levels, map), agreement=False)
        except DataError:
            return BlockEstimate(block.partition, block.n, [])
        coefficients = Inference(model, found, block.n).coefficients()
    only_here = np.array([c.status != "aliased" for c in overall.coefficients])[found.aliased]
    comparable = ~found.coding.touched(found.aliases[only_here]) & found.converged
    own = [
        OwnCoefficient(c.term, c.estimate, c.std_error)
        for c, same in zip(coefficients, comparable, strict=True)
        if same and c.status == "ok"
    ]
    return BlockEstimate(block.partition, block.n, own)
