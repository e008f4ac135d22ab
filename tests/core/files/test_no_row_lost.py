"""No row vanishes, and no row is invented."""

import numpy as np
import pytest

from pasa_core import ReadOptions, Result, fit
from pasa_core.errors import DataError


def with_items(shops, item):
    return "x,y,item\n" + "".join(f"{x},{y},{item(i)}\n" for i, (x, y) in enumerate(shops.values))


def assert_fits_all(result, shops):
    assert result.n == len(shops)
    assert result["x"].estimate == pytest.approx(np.polyfit(shops.x, shops.y, 1)[0])


@pytest.mark.parametrize("closes", [6, 17])
def test_two_stray_quotes_do_not_swallow_rows(shops, save, closes):
    path = save(with_items(shops, lambda i: {5: '"15 tv', closes: 'tv 17"'}.get(i, "desk")))
    with pytest.raises(DataError, match=r"line 7: a quote opens here.*--quotes none"):
        fit("y ~ x", path)
    assert_fits_all(fit("y ~ x", path, options=ReadOptions(quotes="none")), shops)


@pytest.mark.parametrize(
    ("written", "value"),
    [
        (r'"a 15\" tv, black"', 'a 15" tv, black'),
        (r'"\"hi\""', '"hi"'),
        ('"C:\\"', "C:\\"),
        ('"one, two, three\nfour, five, six"', "one, two, three\nfour, five, six"),
    ],
)
def test_quoted_values_are_read_whichever_way_they_escape(shops, save, read, written, value):
    path = save(with_items(shops, lambda _: written))
    assert read(path) == {"x": list(shops.x), "y": list(shops.y), "item": [value] * 24}


def test_a_backslash_escape_may_first_come_late(shops, save, small_chunks):
    path = save(with_items(shops, lambda i: r'"15\" tv, black"' if i == 22 else '"desk, oak"'))
    assert_fits_all(fit("y ~ x", path), shops)


@pytest.mark.parametrize(
    "ending",
    [
        ",,{x},{y}\n",
        ",Total,{x},{y}\n",
        "合計,,{x},{y}\n",
        "Kaikki,kaupat,{x},{y}\n",
        "Total,,{x},{y}\nSource: our shops,,,\n",
        ",,{x},{y}\nMean,,0.1,9.9\n",
    ],
)
def test_a_row_of_totals_is_told_by_arithmetic(shops, save, ending):
    text = shops.assign(a="n", b="s")[["a", "b", "x", "y"]].to_csv(index=False)
    path = save(text + ending.format(x=round(shops.x.sum(), 2), y=round(shops.y.sum(), 2)))
    with pytest.raises(DataError, match=r"line 26.*(row of totals|sum up).*--keep-na Total"):
        fit("y ~ x", path)
    assert fit("y ~ x", path, options=ReadOptions(keep_na=["Total"])).n > 24


@pytest.mark.parametrize("values", [[1, 2, 3], [1, 1, 2, 4, 8, 16, 32, 64, 128], [0, 1, 0, 1]])
def test_a_sum_by_chance_is_an_ordinary_row(save, read, values):
    assert read(save("y\n" + "".join(f"{v}\n" for v in values))) == {"y": values}


def test_totals_in_a_typed_table_are_noted(shops):
    shops.loc[24] = shops.sum()
    assert "row 25 seems to be a row of totals" in fit("y ~ x", shops).notes[0]
    long = shops[:24].sample(120_000, replace=True, random_state=0, ignore_index=True)
    assert fit("y ~ x", long).notes == []
    long.loc[120_000] = long[["x", "y"]].sum()
    assert "row 120001 seems to be a row of totals" in fit("y ~ x", long).notes[0]


@pytest.mark.parametrize("new", ["x,z\n1,1\n,\n2,2\n", 'x\n1\n""\n2\n', "x\n1\n\n2\n"])
def test_predictions_line_up_with_their_rows(shops, save, new):
    line = np.poly1d(np.polyfit(shops.x, shops.y, 1))
    found = fit("y ~ x", shops).predict(save(new))["prediction"].to_list()
    assert found == [pytest.approx(line(1)), None, pytest.approx(line(2))]


def test_a_saved_fit_predicts_with_its_own_markers(shops, save, tmp_path):
    data = shops.assign(land=["NA", "US"] * 12)
    options = ReadOptions(na=[-999], keep_na=["NA"])
    fit("y ~ x + land", data, options=options).save(tmp_path / "fit.json")
    result, new = Result.load(tmp_path / "fit.json"), save("x,land\n0,NA\n-999,US\n")
    intercept = np.linalg.lstsq(np.c_[np.ones(24), data.x, data.land == "US"], data.y)[0][0]
    assert result.predict(new)["prediction"].to_list() == [pytest.approx(intercept), None]
    opposite = ReadOptions(na=["NA"], keep_na=["-999"])
    assert result.predict(new, options=opposite)["prediction"].is_null().to_list() == [True, False]
