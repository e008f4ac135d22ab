"""A `Support` as the JSON of a saved result."""

from dataclasses import fields
from typing import Any

import msgspec
import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.support.jackknife import Jackknife
from pasa_core.support.skewness import Skewness
from pasa_core.support.verdicts import Support, Unseen

_Matrix = list[list[float]]


class _StoredUnseen(msgspec.Struct):
    part: _Matrix
    whole: _Matrix


class _StoredJackknife(msgspec.Struct):
    addition: _Matrix
    independent: _Matrix
    alike: _Matrix
    directions: _Matrix
    leverages: list[float]
    owners: list[int]
    unlisted: _Matrix
    shocks: _Matrix
    shock_leverages: list[float]
    skewness: float


class _StoredSkewness(msgspec.Struct):
    of_residuals: float
    inverse: _Matrix
    dispersion: float
    cubes: list[_Matrix] | None
    bound: _Matrix | None


class StoredSupport(msgspec.Struct):
    """The JSON under "residuals" in a saved predictor. Its fields are those of `Support`."""

    unseen: _StoredUnseen | None
    jackknife: _StoredJackknife | None
    skewness: _StoredSkewness | None
    absorbed: _StoredUnseen | None
    factor_share: float


def store_support(support: Support) -> dict[str, Any]:
    """The keys that a saved predictor has for it. `support` is the one that format 2 has."""

    def plain(part: Unseen | Jackknife | Skewness | None) -> dict[str, Any] | None:
        if part is None:
            return None
        return {each.name: np.asarray(getattr(part, each.name)).tolist() for each in fields(part)}

    by_column = None
    if support.df_by_column is not None:
        by_column = [df if df < np.inf else None for df in support.df_by_column.tolist()]
    return {
        "support": by_column,
        "residuals": {
            "unseen": plain(support.unseen),
            "jackknife": plain(support.jackknife),
            "skewness": plain(support.skewness),
            "absorbed": plain(support.absorbed),
            "factor_share": support.factor_share,
        },
    }


def load_support(
    stored: StoredSupport | None, by_column: list[float | None] | None, width: int
) -> Support:
    """A `Support` from a saved result.

    It raises ValueError if some part does not fit the `width` of the design.
    """
    df_by_column = None
    if by_column is not None:
        df_by_column = np.reshape([np.inf if df is None else df for df in by_column], width)
    if stored is None:
        return Support(df_by_column=df_by_column)

    def square(values: _Matrix) -> Floats:
        return np.reshape(values, (width, width))

    unseen, absorbed = (
        None if each is None else Unseen(square(each.part), square(each.whole))
        for each in (stored.unseen, stored.absorbed)
    )
    jackknife = skewness = None
    if (saved := stored.jackknife) is not None:
        jackknife = Jackknife(
            addition=square(saved.addition),
            independent=square(saved.independent),
            alike=square(saved.alike),
            directions=np.reshape(saved.directions, (len(saved.leverages), width)),
            leverages=np.array(saved.leverages),
            owners=np.array(saved.owners, np.int64).reshape(len(saved.leverages)),
            unlisted=square(saved.unlisted),
            shocks=np.reshape(saved.shocks, (len(saved.shock_leverages), width)),
            shock_leverages=np.array(saved.shock_leverages),
            skewness=saved.skewness,
        )
    if (skew := stored.skewness) is not None:
        skewness = Skewness(
            of_residuals=skew.of_residuals,
            inverse=square(skew.inverse),
            dispersion=skew.dispersion,
            cubes=None if skew.bound else np.reshape(skew.cubes or [], (width, width, width)),
            bound=square(skew.bound) if skew.bound else None,
        )
    return Support(unseen, jackknife, skewness, absorbed, stored.factor_share, df_by_column)
