"""Formulas: names and columns against patsy, refusals, and a fuzz of the parser."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pasa_core import Block, Model, PasaError, fit
from pasa_core.errors import FormulaError
from pasa_core.formula import parse_formula
from tests.support.reference import column

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        **{name: RNG.random(200) + 0.5 for name in ("y", "a", "b", "c", "my col", "größe")},
        "g": RNG.choice(["x", "Y", "é"], 200),
        "m": RNG.choice([1, 2, 10], 200),
        "flag": RNG.random(200) > 0.5,
    }
)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ a * b - b",
        "y ~ (a + b + c)**2",
        "y ~ g * C(m)",
        "y ~ 0 + g + a",
        "y ~ a + g - 1",
        "y ~ g:a + flag",
        "y ~ g / a",
        "np.log(y) ~ np.sqrt(a) + np.exp(b) + np.log1p(c) + größe",
        "y ~ I(a**2) + I((b - 1) / 2) + I(-c * a)",
        "y ~ I(a > 1) + I((b < 1) & (g == 'x'))",
        "y ~ C(g, Treatment('x')) + C(m, Treatment(reference=10))",
        "y ~ C(m // 2)",
    ],
)
def test_names_and_values_are_statsmodels(formula):
    result, reference = fit(formula, DATA), smf.ols(formula, DATA).fit()
    assert sorted(c.term for c in result.coefficients) == sorted(reference.params.index)
    assert_allclose(column(result, "estimate", reference.params.index), reference.params, rtol=1e-8)


def test_backticks_ref_and_dot():
    reference = smf.ols("y ~ C(g, Treatment('x')) + Q('my col')", DATA).fit()
    result = fit("y ~ C(g, ref='x') + `my col`", DATA)
    assert [c.term for c in result.coefficients][1:] == [
        "C(g, ref='x')[T.Y]",
        "C(g, ref='x')[T.é]",
        "my col",
    ]
    assert_allclose(column(result, "estimate"), reference.params)
    dotted = fit("y ~ . - a", DATA[["y", "a", "my col"]])
    assert_allclose(column(dotted, "estimate"), smf.ols("y ~ Q('my col')", DATA).fit().params)


@pytest.mark.parametrize(
    ("given", "terms"),
    [
        ({"unique": "id", "cluster": "m:flag"}, ["a", "b"]),
        ({"unique": "ID", "cluster": "m^flag"}, ["a", "b"]),
        ({"unique": "id:m", "weights": "I(1 / b**2)", "where": "a > 0.6"}, ["a", "flag[T.True]"]),
        ({"cluster": "date(id)", "time_unit": "d", "weights": "b"}, ["a", "m", "flag[T.True]"]),
    ],
)
def test_a_dot_leaves_out_the_fields_of_settings(given, terms):
    result = fit("y ~ .", DATA[["y", "a", "b", "m", "flag"]].assign(id=range(200)), **given)
    assert [c.term for c in result.coefficients] == ["Intercept", *terms]
    assert any(note.startswith("'.' leaves out") and "id" in note for note in result.notes)


@pytest.mark.parametrize(
    "test",
    [
        "a > 1 and b < 1 or not flag",
        "not a > 1 and (g == 'x' or m == 2)",
        "not (a > 1 or b > 1)",
        "g in ['x', 'Y'] and m not in (1, 2)",
        "not m + 1 in [2, 3]",
    ],
)
def test_the_words_of_logic_keep_the_rows_that_pandas_keeps(test):
    kept = DATA.query(test)
    for result in (fit("y ~ 1", DATA, where=test), fit("y ~ 1", DATA.query(test))):
        assert (result.n, result["Intercept"].estimate) == (len(kept), pytest.approx(kept.y.mean()))
    model = Model(f"y ~ I({test})")
    assert fit(model.parsed.for_stream(), DATA).params.iloc[1] == pytest.approx(
        kept.y.mean() - DATA.y.drop(kept.index).mean()
    )


def test_a_word_of_logic_is_its_symbol():
    spellings = ["!a & b | c", "not a and b or c", "NOT a AND b OR c", "!a && b || c"]
    assert len({Model("y ~ x", where=text).fingerprint for text in spellings}) == 1


def test_not_before_a_sign_suggests_brackets():
    with pytest.raises(PasaError, match=r"no column 'not'.*not \(\.\.\.\)"):
        fit("y ~ a", DATA, where="not -b > -1")
    assert fit("y ~ a", DATA, where="not (-b > -1)").n == (DATA["b"] >= 1).sum()


def test_fields_may_be_named_like_the_words_of_logic():
    data = DATA.rename(columns={"a": "and", "b": "or", "c": "not", "m": "in"})
    result = fit(
        "y ~ and + not * or - not:or + I(not - 1):in", data, where="not > 0.6 and or < 1.4"
    )
    reference = smf.ols("y ~ a + c + b + I(c - 1):m", DATA.query("c > 0.6 and b < 1.4")).fit()
    assert_allclose(column(result, "estimate"), reference.params)
    # As the release 8d6ef2c gives it.
    assert Model("not ~ and + or", where="not & or").fingerprint == "a1cc6e6c64d80a11"


def test_a_pinned_reference_that_never_appears_warns():
    assert "'zz'" in fit("y ~ C(g, ref='zz')", DATA).warnings[0]


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ ordered(x)", "factor(x, levels="),
        ("y ~ x + (1 | g)", "cluster"),
        ("y ~ x^2", "I(x**2)"),
        ("y ~ log(bs(x, df=4))", "term of its own"),
        ("y ~ cbind(a, b)", "whole outcome"),
        ("y ~ cut(x, 3)", "breaks=c("),
        ("y ~ x > 2", "I(...)"),
        ("y ~ I(0 < x < 1)", "(0 < x) & (x < 1)"),
        ("y ~ y + x", "both sides"),
        ("y + x", "~"),
        ("y ~ (x", "')'"),
        ("y ~ my col", "backticks"),
        ("y ~ 0", "y ~ 1"),
        ("y ~ x:offset(z)", "term of its own"),
        ("y ~ __import__('os')", "Unknown function"),
        ("y ~ I(x[0])", "Unexpected '['"),
        ("y ~ " + "x + " * 3000 + "x", "limit is 10,000"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "nests"),
        ("y ~ (" + " + ".join(f"x{i}" for i in range(500)) + ")**12", "1,000 terms"),
    ],
    ids=lambda text: text[:24],
)
def test_refusals_say_what_to_write(formula, remedy):
    with pytest.raises(FormulaError) as raised:
        parse_formula(formula)
    assert remedy in str(raised.value)


@pytest.mark.parametrize(
    ("given_settings", "words"),
    [
        ({"family": "binomal"}, "Did you mean 'binomial'"),
        ({"family": "poisson", "link": "logit"}, "use log"),
        ({"family": "negative_binomial"}, "positive theta"),
        ({"family": "tweedie", "power": 0.5}, "power"),
        ({"theta": 2}, "Only negative_binomial"),
        ({"bounds": {"z": [0, 1]}}, "bounds names 'z'"),
        ({"bounds": {"x": [1, 0]}}, "lowest, highest"),
        ({"level": 95}, "between 0 and 1"),
        ({"batch_size": 0}, "whole number"),
    ],
)
def test_bad_settings_name_the_key(given_settings, words):
    with pytest.raises(PasaError, match=words):
        Model("y ~ x", **given_settings)


def test_only_what_shapes_the_state_changes_the_fingerprint():
    base = Model("y ~ x + C(g)").fingerprint
    assert Model("y~x+C(g, ref='b')", level=0.9, link="identity", anytime_n=5).fingerprint == base
    others = [
        Model("y ~ x + g"),
        *(
            Model("y ~ x + C(g)", **s)
            for s in ({"link": "log"}, {"weights": "w"}, {"robust": True})
        ),
        *(Model("y ~ x + C(g)", **s) for s in ({"bounds": {"x": [0, 1]}}, {"sample_size": 1})),
    ]
    assert len({base, *(model.fingerprint for model in others)}) == 7


PIECES = [
    *"xzy012()+-*:/~,.`'<=& ",
    "**",
    "==",
    "C(",
    "I(",
    "log(",
    "offset(",
    "'a'",
    "1e999",
    "é",
    "ref=",
]
ATOMS = st.sampled_from(["x", "z", "g", "2", "0", "'a'"])
TREES = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds(
            "{}({})".format,
            st.sampled_from(["", "I", "C", "log", "offset", "-", "not ", "is.na", "round", "seq"]),
            inner,
        )
        | st.builds(
            "{} {} {}".format, inner, st.sampled_from([*"+-*:/<&%", "**", "==", "or", "in"]), inner
        )
    ),
    max_leaves=6,
)


@settings(max_examples=1200)
@given(TREES | st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_is_refused_or_can_be_folded(right):
    try:
        model = Model(f"y ~ {right}", batch_size=2, estimator="paper")
        model.check_constants()
    except FormulaError as error:
        assert str(error).endswith(".")
        return
    block = Block(model).update([{"y": i, "x": i - 1, "z": 2.5, "g": "a"} for i in range(3)])
    assert block.n + sum(block.skipped.values()) == 3
    assert (
        Model(model.parsed.for_stream(), batch_size=2, estimator="paper").fingerprint
        == model.fingerprint
    )


@pytest.mark.parametrize("levels", [["250.1", "250.10", "250.2"], ["low", "mid", "high"]])
@pytest.mark.parametrize("declared", [False, True])
def test_text_codes_and_declared_orders_are_statsmodels(levels, declared):
    codes = np.resize(levels, len(DATA))
    data = DATA.assign(q=pd.Categorical(codes, levels[::-1]) if declared else codes)
    result, reference = fit("y ~ q", data), smf.ols("y ~ q", data).fit()
    assert [c.term for c in result.coefficients] == list(reference.params.index)
    assert_allclose(column(result, "estimate"), reference.params)


def test_a_declared_order_says_which_outcome_is_the_success():
    outcome = pd.Categorical(["control", "control", "case"], ["control", "case"])
    result = fit("y ~ 1", pd.DataFrame({"y": outcome}), "binomial")
    assert result["Intercept"].estimate == pytest.approx(np.log(1 / 2))


def test_padded_numbers_in_a_file_are_one_level(tmp_path):
    (tmp_path / "data.csv").write_text("y,g\n1,1.5\n3,1.50\n5,10.00\n7,10\n")
    result = fit("y ~ C(g)", tmp_path / "data.csv")
    assert {c.term: c.estimate for c in result.coefficients} == pytest.approx(
        {"Intercept": 2, "C(g)[T.10]": 4}
    )


def test_pandas_habits():
    assert Block(Model("y ~ C(g)")).update(
        [{"y": 1, "g": pd.NA}, {"y": pd.NA, "g": "a"}]
    ).skipped == {"missing": 2}
    with pytest.raises(PasaError, match="name of a column"):
        fit("y ~ a", DATA, weights=DATA["b"])


def test_a_value_that_stands_alone_after_or_is_refused():
    data = {"y": [1.0, 2, 4], "a": [1, 2, 3]}
    with pytest.raises(PasaError, match=r"a %in% c\(1, 2\)"):
        fit("y ~ 1", data, where="a == 1 or 2")
