"""A fitted model: the same object from a file, a DataFrame or a stream."""

from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from pasa_core.arrays import Floats
from pasa_core.combining.inference import critical_value
from pasa_core.data.columns import Columns
from pasa_core.errors import ModelError, suggest
from pasa_core.model import Model, check_share
from pasa_core.predictor import Predictor
from pasa_core.results import stored
from pasa_core.results.parts import Agreement, BlockEstimate, Coefficient, TermTest
from pasa_core.results.prediction import Fitted, Predictions
from pasa_core.results.text import summary_text

if TYPE_CHECKING:
    from pasa_core.files import ReadOptions


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """docs/api.md describes each field. `covariance` is NaN where a coefficient has none."""

    model: Model
    n: int
    skipped: dict[str, int]
    warnings: list[str]
    coefficients: list[Coefficient] = field(default_factory=list)
    dispersion: float | None = None
    deviance: float | None = None
    null_deviance: float | None = None
    df_residual: int | None = None
    r_squared: float | None = None
    adj_r_squared: float | None = None
    exact: bool = False
    converged: bool = False
    std_error_accuracy: float | None = None
    passes: int = 1
    notes: list[str] = field(default_factory=list)
    term_tests: list[TermTest] = field(default_factory=list)
    agreement: Agreement | None = None
    blocks: list[BlockEstimate] = field(default_factory=list)
    covariance: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    _fitted: Fitted | None = None

    def __repr__(self) -> str:
        return f"<Result {self.model.formula!r}, {self.model.family}, n={self.n}>"

    def __getitem__(self, term: str) -> Coefficient:
        by_term = {coefficient.term: coefficient for coefficient in self.coefficients}
        if term not in by_term:
            raise KeyError(f"There is no coefficient {term!r}. {suggest(str(term), by_term)}")
        return by_term[term]

    def summary(self) -> str:
        """A table like R's `summary(glm(...))`."""
        return summary_text(self)

    def to_dict(self, brief: bool = False) -> dict[str, Any]:
        """Plain JSON values. `brief` leaves out the matrices, which prediction needs."""
        return stored.to_dict(self, brief)

    @staticmethod
    def from_dict(content: dict[str, Any]) -> "Result":
        return Result(**stored.from_dict(content))

    def save(self, path: str | PathLike[str]) -> None:
        stored.write(self.to_dict(), path)

    @staticmethod
    def load(path: str | PathLike[str]) -> "Result":
        """Open what `save`, `pasa fit --json` or the API wrote."""
        return Result(**stored.read(path))

    @property
    def predictor(self) -> Predictor:
        """The fitted linear predictor, to give a `Model` as its anchor."""
        return fitted(self).predictor

    def predict(
        self, data: object, level: float | None = None, options: "ReadOptions | None" = None
    ) -> Any:
        """A table of `prediction`, `lower`, `upper` and `note`: pandas for pandas, else polars."""
        from pasa_core.results.tables import predict_table  # Streams never need polars.

        return predict_table(self, data, level, options)


def fitted(result: Result) -> Fitted:
    if result._fitted is None:
        raise ModelError(
            "This result has no fitted model: it had too little data, or was saved in brief."
        )
    return result._fitted


def predict_columns(result: Result, columns: Columns, level: float | None) -> Predictions:
    level = result.model.level if level is None else level
    check_share("level", level, 0.95)
    critical = critical_value(result.model, result.df_residual or 0, level)
    return fitted(result).predict(result.model, columns, critical)
