"""One reading of a labelled column for all the files of a table, such as the waves of a survey.

If one file gave labels and another gave codes, each category would be fitted as two levels.
"""

from collections.abc import Sequence

from pasa_core.data.levels import level_name
from pasa_core.files.reader import ReadingWarning, TableReader

# A file's reader, and its name for the column.
Wave = tuple[TableReader, str]


def common_codes(name: str, waves: Sequence[Wave], notes: list[str]) -> dict[str, float | str]:
    """The code of each label. Unless every file gives labels, all are set to give codes."""
    labelled = [(reader, column) for reader, column in waves if reader.value_labels(column)]
    if not labelled:
        return {}
    _warn_of_disagreement(name, labelled, notes)
    if with_codes := [reader for reader, column in waves if _gives_codes(reader, column)]:
        notes.append(
            f"{name!r} is read as its codes in all the files, since {with_codes[0].label} has "
            "values with no label."
        )
        for reader, column in labelled:
            reader.read_as_codes(column)
        return {}
    return {
        label: code
        for reader, column in labelled
        for code, label in reader.value_labels(column).items()
    }


def _gives_codes(reader: TableReader, column: str) -> bool:
    """Text in another format, such as CSV, is taken for the labels themselves."""
    if reader.may_have_labels:
        return not reader.value_labels(column)
    return reader.kind_evidence([column])[column].kind == "number"


def _warn_of_disagreement(name: str, waves: Sequence[Wave], notes: list[str]) -> None:
    """Warn if a code has two labels, or a label has two codes."""
    by_code: dict[float | str, str] = {}
    by_label: dict[str, float | str] = {}
    for reader, column in waves:
        for code, label in reader.value_labels(column).items():
            earlier_label = by_code.setdefault(code, label)
            earlier_code = by_label.setdefault(label, code)
            if earlier_label != label:
                earlier = f"{level_name(code)} is {earlier_label!r}"
            elif earlier_code != code:
                earlier = f"{level_name(earlier_code)} is {label!r}"
            else:
                continue
            notes.append(
                ReadingWarning(
                    f"The files have different value labels for {name!r}: {level_name(code)} is "
                    f"{label!r} in {reader.label}, and {earlier} in another. Levels go by the "
                    "labels and arithmetic by the codes, so recode the files to agree."
                )
            )
            return
