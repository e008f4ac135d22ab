"""How much each row deserves a place in the sample."""

import numpy as np

from pasa_core.arrays import Floats
from pasa_core.folding.anchor import Ridge
from pasa_core.numerics.factorise import inverse_root
from pasa_core.numerics.newton import Climb

# The most that the allowance for doubtful anchors may add to a batch, as a multiple of the rest.
_ALLOWANCE = 2.0


def importance_of(anchor: Climb, ridge: Ridge, total_weight: float) -> Floats:
    """n·h·max(w, mean w)·(1 + h/0.05), where h = x'Vx is the variance of the row's anchor.

    n·h·w is the row's share in the estimate. The other factors allow for a doubtful anchor.
    """
    fit, information, n = anchor.point.fits[0], anchor.point.information(), ridge.n
    root = inverse_root(information) if anchor.root is None else anchor.root
    _, score, weight = fit.likelihood
    if root is None:
        return np.ones(len(weight))
    share = fit.batch.design.variances(n * root.T @ root)
    np.maximum(share, 0.5 * n / information[0, 0], out=share)
    importance = share * (ridge.unit / (0.05 * n))
    importance += 1
    importance *= share
    importance *= np.maximum(weight, (total_weight + ridge.unit) / n)

    plain = float(share @ weight)
    added, allowed = importance.sum() - plain, _ALLOWANCE * max(plain, len(weight) * len(root))
    if added <= allowed:
        return importance
    # Many rows are fitted almost perfectly, as in a large level with one outcome. They must crowd
    # out neither the ordinary rows nor the few exceptions that keep the estimate finite.
    exceptions = share * np.minimum(score**2, ridge.unit) if fit.batch.family.separable else 0.0
    share *= weight
    capped: Floats = np.maximum(share + (importance - share) * (allowed / added), exceptions)
    return capped
