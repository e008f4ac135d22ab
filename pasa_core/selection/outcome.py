"""What a forward selection found."""

from dataclasses import asdict, dataclass
from typing import Any

from pasa_core.results.result import Result
from pasa_core.results.text import printable, table
from pasa_core.selection.scores import CutoffComparison

OPTIMISM = (
    "The winner's score is optimistic, because the same held-out rows chose it. "
    "Score it on fresh rows before you quote it."
)


@dataclass(frozen=True)
class SelectionStep:
    """One step of the path: the term that it added, and the held-out score with it.

    The first step is the base model, and has no term.
    """

    term: str | None
    score: float
    models_tried: int


@dataclass(frozen=True)
class Dropped:
    """A candidate that was given up at some step, and why."""

    term: str
    step: int
    reason: str


@dataclass(frozen=True)
class Selection:
    """What `select` returns.

    `result` is the winner, `path[best]`, as fitted to the training rows.
    """

    result: Result
    metric: str
    path: list[SelectionStep]
    best: int
    dropped: list[Dropped]
    comparison: list[CutoffComparison] | None
    n_held_out: int

    @property
    def formula(self) -> str:
        return self.result.model.formula

    @property
    def models_tried(self) -> int:
        return sum(step.models_tried for step in self.path)

    def to_dict(self) -> dict[str, Any]:
        comparison = None
        if self.comparison is not None:
            comparison = [asdict(each) for each in self.comparison]
        return {
            "formula": self.formula,
            "metric": self.metric,
            "path": [asdict(step) for step in self.path],
            "best": self.best,
            "models_tried": self.models_tried,
            "dropped": [asdict(each) for each in self.dropped],
            "comparison": comparison,
            "n_training": self.result.n,
            "n_held_out": self.n_held_out,
            "warnings": [OPTIMISM, *self.result.warnings],
            "result": self.result.to_dict(),
        }

    def summary(self) -> str:
        """The path, the winner's summary and its errors on the held-out rows, as text."""
        rows = [
            [
                str(i),
                step.term or "(base)",
                f"{step.score:.6g}",
                str(step.models_tried),
                "<- chosen" if i == self.best else "",
            ]
            for i, step in enumerate(self.path)
        ]
        lines = [
            f"Forward selection: {self.models_tried:,} models tried, fitted to {self.result.n:,} "
            f"rows and scored on {self.n_held_out:,}.",
            "",
            *table([["step", "term", self.metric, "models tried", ""], *rows], left=(1, 4)),
            *(printable(f"Dropped {d.term} at step {d.step}: {d.reason}") for d in self.dropped),
        ]
        return "\n".join([*lines, "", self.result.summary(), *self._compared(), "", OPTIMISM])

    def _compared(self) -> list[str]:
        if not self.comparison:
            return []
        rows = [
            [f"{each.cutoff:g}", label, *(f"{count:,.0f}" for count in asdict(errors).values())]
            for each in self.comparison
            for label, errors in (
                ("base model", each.base),
                ("chosen model", each.selected),
                ("base errors corrected", each.corrected),
            )
        ]
        header = ["cutoff", "", "false negatives", "false positives", "sum"]
        return ["", "On the held-out rows:", *table([header, *rows], left=(1,))]
