"""A score test of PASA's assumption that every block has the same coefficients."""

from scipy import special

from pasa_core.arrays import Ints
from pasa_core.combining.correction import Solution
from pasa_core.combining.pool import Pool
from pasa_core.numerics.factorise import squared_distance
from pasa_core.results.parts import Agreement


def score_agreement(
    pool: Pool, solution: Solution, free: Ints, dispersion: float
) -> Agreement | None:
    """Σ_k g_k'J_k⁺g_k/φ at the common estimate is χ², with Σ_k rank(J_k) − p degrees of freedom."""
    if len(pool.parts) < 2 or not dispersion > 0 or not solution.converged or solution.sample_alone:
        return None
    fits, statistic, df = iter(solution.point.fits), 0.0, -len(free)
    for part, unkept in zip(pool.parts, solution.unkept, strict=True):
        own = [next(fits).quadratic() for _ in part.exact + part.sampled]
        whole = sum(own, unkept.at(solution.point.beta))
        distance, rank = squared_distance(whole.gradient[free], whole.information[free][:, free])
        statistic, df = statistic + distance / dispersion, df + rank
    return Agreement(float(statistic), df, float(special.chdtrc(df, statistic))) if df > 0 else None
