"""What a summary folds, and how much it may keep, as worked out from a model's settings."""

from dataclasses import dataclass, replace

from pasa_core.data.predictor import Predictor
from pasa_core.formula import Formula
from pasa_core.glm.families import Family
from pasa_core.model import Model

# These budgets are judgements of how large a checkpoint should be. They shape the stored state.
# The table holds this many cells for each row of the sample, unless they would pass the bytes.
_CELLS_PER_SAMPLED = 4
_CELL_BYTES = 2**22
# Clusters keep their quadratics while those fit in this, which allows 1,024 of 44 columns.
_CLUSTER_BYTES = 2**23
# A window's panes share about this many whole samples, though each keeps a least number of rows.
_SAMPLES_PER_WINDOW = 4
_LEAST_PANE_SAMPLE = 1024


@dataclass(frozen=True)
class FoldPlan:
    """The settings that folding needs. A limit of 0 means that a summary lacks that part."""

    formula: Formula
    family: Family
    weighted: bool
    robust: bool  # whether to sum the meat of robust errors, which clusters replace
    paper: bool  # whether to use the estimator as it was published
    anchor: Predictor | None  # a fixed anchor, if the model gives one
    batch_size: int
    sample_size: int
    max_cells: int
    max_clusters: int
    cluster_bytes: int  # the most that the clusters' quadratics may take
    is_null: bool = False  # whether this is another plan's `null`

    @staticmethod
    def of(model: Model) -> "FoldPlan":
        formula = model.parsed
        clustered = model.cluster is not None
        sampled = model.sample_size if clustered else model.rows_sampled
        share = min(1, _SAMPLES_PER_WINDOW / model.panes.count) if model.panes else 1
        sampled = min(sampled, max(_LEAST_PANE_SAMPLE, round(share * sampled)))
        # A cell has about six doubles of its own, a double for each number and a code for a level.
        cell_bytes = 8 * (6 + len(formula.numeric)) + 2 * len(formula.categorical)
        affordable_cells = max(sampled, _CELL_BYTES // cell_bytes)
        return FoldPlan(
            formula=formula,
            family=model.distribution,
            weighted=model.weighted,
            robust=model.robust and not clustered,
            paper=model.estimator == "paper",
            anchor=model.anchor if isinstance(model.anchor, Predictor) else None,
            batch_size=model.rows_per_batch,
            sample_size=sampled,
            max_cells=min(_CELLS_PER_SAMPLED * sampled, affordable_cells),
            max_clusters=model.max_clusters if clustered else 0,
            cluster_bytes=round(share * _CLUSTER_BYTES),
        )

    @property
    def null(self) -> "FoldPlan | None":
        """The plan of the model with no terms, if the null deviance takes a fit of its own.

        It does with an offset. Without one it follows from `Outcomes`.
        """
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
