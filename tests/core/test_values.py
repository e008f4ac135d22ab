"""A value means the same by every route. Expected values are means and counts of the rows."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from pasa_core import Block, Model, PasaError, combine, fit
from pasa_core.formula.cautions import about_format_1

LONG = 1234567890123456789
TABLES = ["polars", "pandas", "parquet", "csv", "jsonl", "block of a table"]
ROUTES = [*TABLES, "block of records"]


@pytest.fixture
def fit_by(tmp_path):
    def run(route, formula, columns, family="gaussian", **settings):
        frame = pl.DataFrame(columns)
        if route.startswith("block"):
            block = Block(Model(formula, family, **settings))
            return combine([block.update(frame if "table" in route else frame.to_dicts())])
        if route in ("polars", "pandas"):
            return fit(
                formula, frame if route == "polars" else frame.to_pandas(), family, **settings
            )
        getattr(frame, f"write_{route.replace('jsonl', 'ndjson')}")(path := tmp_path / f"a.{route}")
        return fit(formula, path, family, **settings)

    return run


def estimates(result):
    return pytest.approx([c.estimate for c in result.coefficients])


@pytest.mark.parametrize("route", TABLES)
def test_a_code_is_the_level_as_it_stands(route, fit_by):
    data = {"y": [1, 3, 10, 12, 20, 22], "code": ["250", "250", "250.0", "250.0", "V4", "V4"]}
    assert estimates(fit_by(route, "y ~ C(code)", data)) == [2, 9, 19]
    assert estimates(fit_by(route, "y ~ C(code, ref='250.0')", data)) == [11, -9, 10]
    assert estimates(fit_by(route, "y ~ C(code)", data, level_order={"code": ["250.0"]})) == [
        11,
        -9,
        10,
    ]
    assert estimates(fit_by(route, "y ~ 1", data, where="code == '250.0'")) == [11]


def test_a_stream_still_reads_3_and_3_0_as_one_level(fit_by):
    data = {"y": [1, 3, 10], "code": ["3", "3.0", "4"]}
    assert estimates(fit_by("block of records", "y ~ C(code)", data)) == [2, 8]


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("words", [["Yes", "no", "no", "no"], ["y", "No", "NO", "n"]])
def test_yes_is_the_success(route, words, fit_by):
    assert estimates(fit_by(route, "y ~ 1", {"y": words}, "binomial")) == [np.log(1 / 3)]


def test_an_outcome_has_two_values_among_the_rows_that_count():
    data = {"y": ["won", "lost", "lost", "open"]}
    assert estimates(fit("y ~ 1", data, "binomial", where="y != 'open'")) == [np.log(1 / 2)]
    with pytest.raises(PasaError, match="filtered"):
        fit("y ~ 1", data, "binomial", where="y == 'drawn'")
    typed = pd.DataFrame({"y": pd.Categorical(["Yes", "no", "no"])})
    assert estimates(fit("y ~ 1", typed, "binomial")) == [np.log(1 / 2)]


@pytest.mark.parametrize("route", ["polars", "pandas", "parquet", "block of a table"])
def test_a_float32_meets_a_threshold_as_it_is_written(route, fit_by):
    data = {"y": [1, 3, 10, 12], "dose": np.array([0.1, 0.2, 0.3, 0.7], np.float32)}
    assert estimates(fit_by(route, "y ~ I(dose > 0.2)", data)) == [2, 9]
    assert estimates(fit_by(route, "y ~ cut(dose, c(0, 0.2, 1))", data)) == [2, 9]
    assert fit_by(route, "y ~ dose", data, bounds={"dose": [0.2, 0.3]}).n == 2
    assert fit_by(route, "y ~ 1", data, where="dose %in% c(0.1, 0.7)").n == 2


@pytest.mark.parametrize("route", ROUTES)
def test_long_ids_are_compared_to_the_last_digit(route, fit_by):
    data = {"y": [1, 2, 4, 8], "id": [LONG - 1, LONG, LONG + 1, 7], "other": [LONG] * 3 + [7]}
    for test, total in {
        f"id == {LONG}": 2,
        f"{LONG} != id": 13,
        f"id > {LONG}": 4,
        f"id %in% c({LONG + 1}, 7)": 12,
        "id == other": 10,
    }.items():
        result = fit_by(route, "y ~ 1", data, where=test)
        assert result.n * result["Intercept"].estimate == pytest.approx(total), test


@pytest.mark.parametrize("route", ROUTES)
def test_true_and_other_columns_in_comparisons(route, fit_by):
    data = {
        "y": [1, 2, 4, 3, 50],
        "flag": [True, False, True, False, None],
        "home": ["a", "b", "a", "b", None],
        "shop": ["a", "a", "b", "b", "a"],
        "whole": [1, 2, 3, 4, None],
        "real": [1.0, 2.0, 3.5, 4.5, 1.0],
    }
    assert estimates(fit_by(route, "y ~ I(flag == TRUE)", data)) == [2.5, 0]
    assert estimates(same := fit_by(route, "y ~ I(home == shop)", data)) == [3, -1]
    assert same.skipped == {"missing": 1}
    assert estimates(fit_by(route, "y ~ I(whole != real)", data)) == [1.5, 2]


def test_compared_or_clustered_numbers_keep_their_decimal_comma(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "y;x;z\n1;0,5;0,50\n2;1;1\n3;1,5;1,5\n2000;1.000;1000\n9;2;3\n"
    )
    result = fit("y ~ 0 + x", path, where="x == z")
    assert fit("y ~ 0 + x", path, cluster="x").deviance == pytest.approx(
        fit("y ~ 0 + x", path).deviance
    )
    assert (result.n, estimates(result)) == (4, [2])
    assert result.predict(path)["prediction"].to_list() == pytest.approx([1, 2, 3, 2000, 4])


def test_columns_named_like_terms_stay_apart():
    rng = np.random.default_rng(0)
    data = {name: rng.random(9) for name in ("z", "log(z)", "Intercept")}
    data["y"] = 1 + 2 * np.log(data["z"]) + 3 * data["log(z)"] + 4 * data["Intercept"]
    result = fit("y ~ log(z) + `log(z)` + Intercept", data)
    assert {c.term: c.estimate for c in result.coefficients} == pytest.approx(
        {"Intercept": 1, "log(z)": 2, "`log(z)`": 3, "`Intercept`": 4}
    )


def test_a_column_may_be_named_true(fit_by):
    data = {"y": [1, 3, 10, 12], "true": [0, 1, 0, 1], "guess": [1, 0, 0, 1]}
    assert estimates(fit_by("csv", "y ~ I(guess == true)", data)) == [2, 9]
    for test in ("true == guess", "guess == `true`"):
        assert estimates(fit_by("block of records", f"y ~ I({test})", data)) == [2, 9]


def test_a_long_sum_is_not_deep():
    total = " + ".join(["x"] * 2000)
    assert estimates(fit(f"y ~ 0 + I({total})", {"x": [1, 2], "y": [2000, 4000]})) == [1]


def test_a_sum_of_outcomes_is_refused_in_a_fit_and_doubted_in_a_stream():
    data = {"s": [1, 2], "f": [3, 4]}
    with pytest.raises(PasaError, match=r"cbind\(s, f\)"):
        fit("s + f ~ 1", data)
    assert "cbind(s, f)" in Model("s + f ~ 1").cautions[0]
    assert estimates(fit("I(s + f) ~ 1", data)) == [5]
    assert estimates(fit("s + 1 ~ 1", data)) == [2.5]


def test_old_state_is_warned_of_where_a_comparison_is_now_read_better():
    def warned(test):
        return len(list(about_format_1(Model(f"y ~ I({test})").parsed)))

    tests = ["a == b", f"a == {LONG}", "a == TRUE", "a > b", "a == 3", "a == 'x'"]
    assert list(map(warned, tests)) == [1, 1, 1, 0, 0, 0]


def test_an_exposure_of_0_is_to_be_left_out():
    data = {"y": [0, 2, 4], "t": [0, 1, 2]}
    (warning,) = fit("y ~ offset(log(t))", data, "poisson").warnings[-1:]
    assert "where = 't > 0'" in warning
    assert "log1p" not in warning


@pytest.mark.parametrize(
    ("formula", "values", "words"),
    [
        ("y ~ C(v)", ["a", "b" * 257], "'v' holds 'bbb.* at most 256 characters"),
        ("y ~ hour(v)", ["13/04/2026", "03/04/2026"], "'v' holds '03/04/2026'.*date_order"),
        ("y ~ hour(v)", [5, 6], "'v' holds '?5.*time_unit"),
        ("y ~ hour(v)", ["2026-01-01", "never"], "'never'.*--na"),
        ("y ~ log(v)", ["2026-01-01T10:00:00Z"] * 2, r"date\(x\)"),
        ("y ~ log(v)", ["BNI=", "Aw=="], "decimal.handling.mode"),
        ("y ~ v", [f"2026-01-01T10:00:00.{i}" for i in range(1001)], r"1,000 columns.*date\(x\)"),
        ("y ~ .", None, "stands for 1,200 columns"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_refusal_names_the_cause(formula, values, words, fit_by):
    data = {"v": values} if values else {f"c{i}": [1, 2] for i in range(1200)}
    with pytest.raises(PasaError, match=words):
        fit_by("csv", formula, {"y": np.arange(len(values or "12")) ** 2 % 7, **data})


def test_a_family_in_any_letter_case():
    assert Model("y ~ x", "BINOMIAL", "Probit") == Model("y ~ x", "binomial", "probit")
    assert Model("y ~ x", "inverse.gaussian", "1/mu^2") == Model("y ~ x", "inverse_gaussian")
