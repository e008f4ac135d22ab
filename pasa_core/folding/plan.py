"""What a block folds, and how much it may keep."""

from dataclasses import dataclass, replace

from pasa_core.data.predictor import Predictor
from pasa_core.formula import Formula
from pasa_core.glm.families import Family
from pasa_core.model import Model

# The table holds this many cells for each row of the sample, unless they would pass the bytes.
_CELLS_PER_SAMPLED = 4
_CELL_BYTES = 2**22
# Clusters keep their quadratics while those fit in this, which allows 1,024 of 44 columns.
_CLUSTER_BYTES = 2**23
# A window's panes share about this many plain blocks' worth of rows, down to a least sample.
_BLOCKS_PER_WINDOW = 4
_LEAST_PANE_SAMPLE = 1024


@dataclass(frozen=True)
class FoldPlan:
    """A limit of 0 means that the block lacks that part."""

    formula: Formula
    family: Family
    weighted: bool
    robust: bool
    paper: bool
    anchor: Predictor | None
    batch_size: int
    sample_size: int
    max_cells: int
    max_clusters: int
    cluster_bytes: int
    is_null: bool = False

    @staticmethod
    def of(model: Model) -> "FoldPlan":
        family, formula, paper = model.distribution, model.parsed, model.estimator == "paper"
        clustered = model.cluster is not None
        sampled = model.sample_size if clustered else model.rows_sampled
        share = min(1, _BLOCKS_PER_WINDOW / model.panes.count) if model.panes else 1
        sampled = min(sampled, max(_LEAST_PANE_SAMPLE, round(share * sampled)))
        cell_bytes = 8 * (6 + len(formula.numeric)) + 2 * len(formula.categorical)
        return FoldPlan(
            formula=formula,
            family=family,
            weighted=model.weighted,
            robust=model.robust and not clustered,
            paper=paper,
            anchor=model.anchor if isinstance(model.anchor, Predictor) else None,
            batch_size=model.rows_per_batch,
            sample_size=sampled,
            max_cells=min(_CELLS_PER_SAMPLED * sampled, max(sampled, _CELL_BYTES // cell_bytes)),
            max_clusters=model.max_clusters if clustered else 0,
            cluster_bytes=round(share * _CLUSTER_BYTES),
        )

    @property
    def null(self) -> "FoldPlan | None":
        """With an offset, the null deviance takes a fit of its own: of the model with no terms."""
        if self.is_null or not self.formula.offsets:
            return None
        formula = replace(self.formula, terms=(), slope_fields=())
        return replace(self, formula=formula, max_clusters=0, is_null=True)

    @property
    def sums_pearson(self) -> bool:
        """Whether the dispersion comes from a Pearson sum. A linear model's is its deviance."""
        return self.family.estimates_dispersion and not self.family.linear

    @property
    def sums_excess_curvature(self) -> bool:
        """Whether the sums hold what observed information adds to Fisher's."""
        return bool(self.family.excess_curvature and self.sample_size)

    @property
    def needs_residuals(self) -> bool:
        """Whether the standard errors depend on each row's own residual."""
        return self.robust or self.max_clusters > 0
