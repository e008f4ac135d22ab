"""Finding the rows that sum up a table, such as Total, Mean and SD, by their labels.

A label only makes a row a suspect, since Max is also a name and SD is also a state. Arithmetic on
the columns that are read then decides. `by_sum` finds a last row of totals that has no label.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import polars as pl

from pasa_core.basics.arrays import Floats
from pasa_core.files.raw_batch import RawBatch
from pasa_core.files.summary_rows.evidence import (
    DEVIATIONS,
    DIGITS_WITH_LABEL,
    FEWEST_TERMS_WITH_LABEL,
    MEANS,
    ROUNDING,
    TOTALS,
)

# These rows are made in spreadsheets, so a table longer than any sheet is not searched.
_MOST_ROWS = 1 << 20
LABEL_COLUMNS = 8  # A label stands to the left of the numbers.
_MOST_RUNS = 200  # Subtotals show in the first groups as well as in all.
_RARE_LABEL_ROWS = 20  # Among so many rows, a level is unlikely to come only once, and at the end.


def _deviations(terms: Floats) -> list[float]:
    return [terms.std(ddof=1), terms.std()]


# The words for each kind of summary, and the values that it may have.
_STATISTICS: dict[str, Callable[[Floats], list[float]]] = {
    # A row of totals often gives the mean of a column that cannot be added up.
    rf"(?:[^,;|\t\n]{{1,40}} )?(?:{TOTALS})(?: [^,;|\t\n]{{1,40}})?|[合总總小][计計]": (
        lambda terms: [terms.sum(), terms.mean()]
    ),
    rf"(?:{MEANS})(?: [^,;|\t\n]{{1,40}})?": lambda terms: [terms.mean()],
    r"m[eé]dian[ae]?": lambda terms: [float(np.median(terms))],
    DEVIATIONS: _deviations,
    r"s\.?e\.?m?|st(?:d|andard)\.? ?err(?:or)?": lambda terms: [
        deviation / len(terms) ** 0.5 for deviation in _deviations(terms)
    ],
    r"var(?:iance)?": lambda terms: [deviation**2 for deviation in _deviations(terms)],
    r"min(?:imum)?": lambda terms: [terms.min()],
    r"max(?:imum)?": lambda terms: [terms.max()],
    r"count|n": lambda terms: [len(terms)],
}
_LABEL = rf"(?:{'|'.join(_STATISTICS)})[.:]?"
_LABEL_IN_TEXT = rf'(?im)(?:^|[,;|\t])[ "]*{_LABEL}[ "]*(?:$|[,;|\t])'


@dataclass(frozen=True)
class SummaryRow:
    """A row that seems to sum up others. As text it is the sentence that tells the user so."""

    place: str
    label: str
    is_certain: bool  # whether its numbers agree, and it stands apart at one end of the table

    def __str__(self) -> str:
        return f"{self.place} is labelled {self.label!r}, and seems to be a summary of other rows."


@dataclass(frozen=True)
class _Suspect:
    """A row with a label such as Mean, whose numbers are still to be checked."""

    row: int
    label: str
    raw_place: Callable[[int], str]
    row_in_raw: int

    def as_summary(self, is_certain: bool) -> SummaryRow:
        return SummaryRow(self.raw_place(self.row_in_raw), self.label, is_certain)


def has_summary_label(text: bytes) -> bool:
    """A quick look at delimited text, which spares most tables the search."""
    return bool(pl.Series([text.decode(errors="ignore")]).str.contains(_LABEL_IN_TEXT).item())


def find_summary_row(
    parts: Iterable[tuple[RawBatch, pl.DataFrame]], ordinary: Collection[str]
) -> SummaryRow | None:
    """The first row that sums up others. Labels that are listed as `ordinary` are passed over.

    Each part is a raw batch of the columns that may hold labels, and the numbers in the same rows.
    """
    suspects: list[_Suspect] = []
    numbers: list[Floats] = []
    levels = set(ordinary)
    rows = 0
    for raw, frame in parts:
        suspects += _suspects_in(raw, rows, levels)
        numbers.append(frame.cast(pl.Float64).to_numpy())
        rows += frame.height
        if rows > _MOST_ROWS:
            return None
    suspects = [suspect for suspect in suspects if suspect.label not in levels]
    if not suspects:
        return None
    with np.errstate(all="ignore"):
        summaries = list(_summaries(suspects, np.concatenate(numbers)))
    return max(summaries, key=lambda summary: summary.is_certain, default=None)


def _suspects_in(raw: RawBatch, rows_above: int, levels: set[str]) -> list[_Suspect]:
    """The rows with a label. One that two rows in succession share is added to `levels`."""
    labels: dict[int, str] = {}
    for column in raw.frame:
        text = column.str.strip_chars()
        distinct = text.unique()
        candidates = set(distinct.filter(distinct.str.contains(f"(?i)^{_LABEL}$"))) - levels
        if not candidates:
            continue
        levels.update(text.filter(text.is_in(list(candidates)) & (text == text.shift())).unique())
        is_label = text.is_in(list(candidates - levels))
        labels = dict(zip(is_label.arg_true(), text.filter(is_label), strict=True)) | labels
    return [_Suspect(rows_above + row, labels[row], raw.place, row) for row in sorted(labels)]


def _summaries(suspects: list[_Suspect], numbers: Floats) -> Iterator[SummaryRow]:
    """The suspects whose numbers sum up the whole table, or a group of its rows."""
    is_observation = np.asarray(~np.isnan(numbers).all(axis=1))
    suspects = [suspect for suspect in suspects if is_observation[suspect.row]]
    is_observation[[suspect.row for suspect in suspects]] = False
    observations = numbers[is_observation]
    observations_above = np.cumsum(is_observation)
    # A run is some suspects with no observation between them. Its key counts those above it.
    runs = {
        int(above): list(run)
        for above, run in groupby(suspects, lambda suspect: observations_above[suspect.row])
    }
    uses = Counter(suspect.label for suspect in suspects)
    for end in {0, len(observations)} & runs.keys():
        unique = [suspect for suspect in runs[end] if uses[suspect.label] == 1]
        yield from _of_the_whole_table(unique, numbers, observations)
    yield from _subtotals(runs, numbers, observations)


def _of_the_whole_table(
    run: list[_Suspect], numbers: Floats, observations: Floats
) -> Iterator[SummaryRow]:
    """The summaries among the suspects at one end of the table.

    A plain Total or Mean is reported even if its numbers are off.
    """
    if match := _agreeing(run, numbers, observations):
        yield match.as_summary(is_certain=True)
    elif len(observations) >= _RARE_LABEL_ROWS:
        for suspect in run:
            if re.fullmatch(f"(?i)(?:{TOTALS}|{MEANS})[.:]?", suspect.label):
                yield suspect.as_summary(is_certain=False)


def _subtotals(
    runs: dict[int, list[_Suspect]], numbers: Floats, observations: Floats
) -> Iterator[SummaryRow]:
    """The first row that sums up the group above or below it, if most of the runs have one."""
    edges = [0, *runs, len(observations)]
    tried = list(runs.values())[:_MOST_RUNS]
    matches = []
    for index, run in enumerate(tried):
        start, middle, end = edges[index : index + 3]
        above = _agreeing(run, numbers, observations[start:middle])
        if match := above or _agreeing(run, numbers, observations[middle:end]):
            matches.append(match)
    # Among the many rows of a level such as SD, a few agree with their neighbours by chance.
    if matches and 2 * len(matches) >= len(tried):
        yield matches[0].as_summary(is_certain=False)


def _agreeing(run: list[_Suspect], numbers: Floats, observations: Floats) -> _Suspect | None:
    """A row of the run that sums up the observations, if the run as a whole shows enough."""
    digits = [
        (_agreeing_digits(suspect.label, numbers[suspect.row], observations), suspect)
        for suspect in run[: 2 * len(_STATISTICS)]
    ]
    if sum(count for count, _ in digits) < DIGITS_WITH_LABEL:
        return None
    return next(suspect for count, suspect in digits if count)


def _agreeing_digits(label: str, row: Floats, observations: Floats) -> int:
    """The digits in which a row agrees with what its label promises. Most of its values must."""
    patterns = [words for words in _STATISTICS if re.fullmatch(f"(?i)(?:{words})[.:]?", label)]
    filled = np.flatnonzero(np.isfinite(row))
    digits = []
    for column in filled:
        terms = observations[np.isfinite(observations[:, column]), column]
        if len(terms) < FEWEST_TERMS_WITH_LABEL or terms.min() == terms.max():
            continue
        value = float(row[column])
        whole, _, decimals = np.format_float_positional(abs(value), 9, trim="-").partition(".")
        tolerance = max(0.5 * 10.0 ** -len(decimals), ROUNDING * abs(value))
        promised = (expected for words in patterns for expected in _STATISTICS[words](terms))
        if any(abs(value - expected) <= tolerance for expected in promised):
            count = len((whole + decimals).lstrip("0"))
            # An observation may tie with the highest of the others, as at the top of a scale.
            digits.append(min(count, DIGITS_WITH_LABEL - 1) if value in terms else count)
    return sum(digits) if 2 * len(digits) > len(filled) else 0
