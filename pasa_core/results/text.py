"""A result as text, laid out as R's summary is."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from pasa_core.results.parts import Coefficient, worst_approximation

if TYPE_CHECKING:
    from pasa_core.results.result import Result

_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))


def printable(text: str) -> str:
    """Levels come from the data, and must not be able to steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def table(rows: Sequence[Sequence[str]], left: Sequence[int] = (0,)) -> list[str]:
    """Columns of text, right-aligned but for those named."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if i in left else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    ]


def figure(value: float | None, form: str = ".5g") -> str:
    return "NA" if value is None else format(value, form)


def _p_value(value: float | None) -> str:
    return "<2e-16" if value is not None and value < 2e-16 else figure(value, ".3g")


def _row(c: Coefficient) -> list[str]:
    stars = next((s for limit, s in _STARS if c.p_value is not None and c.p_value < limit), "")
    return [
        c.term,
        figure(c.estimate),
        figure(c.std_error, ".4g"),
        *map(figure, c.ci or (None, None)),
        figure(c.statistic, ".3f"),
        _p_value(c.p_value),
        stars if c.status == "ok" else c.status,
    ]


def _coefficients(result: "Result") -> list[str]:
    model = result.model
    letter, tail = "t" if model.distribution.estimates_dispersion else "z", (1 - model.level) / 2
    limits = [f"{100 * share:g}%" for share in (tail, 1 - tail)]
    header = ["", "Estimate", "Std. Error", *limits, f"{letter} value", f"Pr(>|{letter}|)", ""]
    return [
        "Coefficients" + (" (robust HC0 errors):" if model.robust else ":"),
        *table([header, *map(_row, result.coefficients)], left=(0, 7)),
        "---",
        "Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1",
    ]


def _term_tests(result: "Result") -> list[str]:
    tests = result.term_tests
    if not any(test.df > 1 for test in tests):
        return []
    rows = [[t.term, str(t.df), figure(t.statistic), _p_value(t.p_value)] for t in tests]
    return ["", "Wald tests:", *table([["", "Df", tests[0].distribution, "p"], *rows])]


def _accuracy(result: "Result") -> str:
    passes = f"{result.passes} pass{'es' * (result.passes > 1)}"
    if result.exact:
        return f"{passes}; this is the full-data fit."
    ratio, _ = worst_approximation(result.coefficients)
    if all(c.approx_error is None for c in result.coefficients):
        return f"{passes}; the distance from the full-data fit is unknown."
    return f"{passes}; largest approx_error is {ratio:.2g} standard errors."


def _totals(result: "Result") -> list[str]:
    model, null_df = result.model, result.n - result.model.parsed.intercept
    dispersion, deviance = figure(result.dispersion, ".7g"), figure(result.deviance, ".8g")
    lines = [
        f"(Dispersion parameter for {model.family} family taken to be {dispersion})",
        "",
        f"    Null deviance: {figure(result.null_deviance, '.8g')} on {null_df} degrees of freedom",
        f"Residual deviance: {deviance} on {result.df_residual} degrees of freedom",
    ]
    if result.r_squared is not None:
        lines.append(
            f"R-squared: {figure(result.r_squared)}, adjusted: {figure(result.adj_r_squared)}"
        )
    if test := result.agreement:
        lines.append(
            f"Test that the blocks agree: chi2 {test.statistic:.5g} on {test.df} df, "
            f"p-value {_p_value(test.p_value)}"
        )
    return [*lines, _accuracy(result)]


def _blocks(result: "Result") -> list[str]:
    if not result.blocks:
        return []
    own = [{c.term: c.estimate for c in block.coefficients} for block in result.blocks]
    rows = [
        [c.term, *(figure(each.get(c.term), ".4g") for each in own)] for c in result.coefficients
    ]
    header = ["", *(str(block.partition) for block in result.blocks)]
    return ["", "Each block's own estimate:", *table([header, *rows])]


def summary_text(result: "Result") -> str:
    model = result.model
    skipped = ", ".join(f"{count:,} {reason}" for reason, count in result.skipped.items())
    lines = [
        f"Formula: {printable(model.formula)}",
        f"Family: {model.family}, link: {model.link}",
        f"Records: {result.n:,} used" + (f"; skipped: {skipped}" if skipped else ""),
    ]
    if model.outcome_levels:
        lines.append("Outcome: {!r} is 0 and {!r} is 1".format(*model.outcome_levels))
    if result.coefficients:
        lines += ["", *_coefficients(result), *_term_tests(result), *_blocks(result)]
        lines += ["", *_totals(result)]
    if result.warnings:
        lines += ["", *(f"Warning: {printable(warning)}" for warning in result.warnings)]
    return "\n".join(lines)
