"""What the dashboard shows of finished fits, against what the API says."""

import math
import re

import pytest
from playwright.sync_api import expect

from tests.services.dashboard.live_system import HOSTILE_LEVELS, HOSTILE_NAMES, MODELS
from tests.services.dashboard.page_reading import (
    download,
    is_interval,
    is_rounding,
    overflows_sideways,
    rows,
    visit,
)
from tests.support.processes import wait_for

PAINTED_PIXELS = """(canvas, [r, g, b]) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    const matches = (v, i) => i % 4 == 0 && v == r && data[i + 1] == g && data[i + 2] == b;
    return data.filter(matches).length;
}"""


def line_is_drawn(page, colour, chart="#chart"):
    return page.locator(f"{chart} canvas").evaluate(PAINTED_PIXELS, colour) > 50


def dot_positions(page):
    """From -1 at the left end of each row's axis to 1 at the right."""
    dots = page.locator("#coefficient-rows circle").all()
    return [float(dot.get_attribute("cx").rstrip("%")) / 50 - 1 for dot in dots]


def test_the_table_follows_the_api_through_both_switches(page, filled):
    visit(page, filled)
    result = filled.api("sales")
    expect(page.get_by_label("Model").locator("option")).to_have_text(list(MODELS))
    expect(page.locator("#formula")).to_have_text(result["formula"])
    expect(page.locator("#used")).to_have_text("3,000")
    for interval, scale in [(i, s) for s in (float, math.exp) for i in ("ci", "anytime_ci")]:
        page.locator("#interval").select_option(interval)
        page.get_by_label("Odds ratios").set_checked(scale is math.exp)
        for row, c in zip(rows(page, "coefficient"), result["coefficients"], strict=True):
            assert row[0] == c["term"]
            assert is_rounding(row[1], scale(c["estimate"]))
            assert is_rounding(row[2], c["std_error"])
            assert is_interval(row[3], map(scale, c[interval]))
            assert len({row[1], *row[3].split(" to ")}) == 3
            assert row[4] == ("<0.001" if c["p_value"] < 0.001 else f"{c['p_value']:.3f}")
    expect(page.locator("#interval-heading")).to_have_text("95% anytime interval")


def test_ratios_are_offered_only_where_the_link_suits(page, filled):
    visit(page, filled, model="visits")
    page.get_by_label("Rate ratios").check()
    expect(page.locator("#estimate-heading")).to_have_text("Rate ratio")
    page.get_by_label("Model").select_option("wide")
    expect(page.locator("#estimate-heading")).to_have_text("Estimate")
    expect(page.get_by_role("checkbox")).to_be_hidden()


def test_effects_a_million_times_apart_are_both_visible(page, filled):
    visit(page, filled)
    terms = [row[0] for row in rows(page, "coefficient")]
    age, income = terms.index("age"), terms.index("income")
    assert dot_positions(page)[age] > 0.4
    assert dot_positions(page)[income] < -0.4
    page.locator("#axis").select_option("shared")
    assert abs(dot_positions(page)[income]) < 1e-5


def test_the_keyboard_chooses_the_term_whose_path_is_drawn(page, filled):
    visit(page, filled, model="sales", term="age")
    page.get_by_role("group", name="Coefficient table").focus()
    page.keyboard.press("Tab")
    page.keyboard.press("ArrowDown")
    expect(page.locator("#path-term")).to_have_text("income")
    reading = page.locator("#path-reading")
    expect(reading).to_contain_text("after 3,000 records")
    assert line_is_drawn(page, [0x25, 0x63, 0xB8])

    first = filled.api("sales", "/history?term=income")["points"][0]
    page.locator("#chart .u-over").hover(position={"x": 1, "y": 50})
    expect(reading).to_contain_text(f"after {first['n']:,} records")
    found = re.fullmatch(r"Estimate (\S+) .* interval (.*)\.", reading.text_content())
    assert is_rounding(found[1], first["coefficients"]["income"]["estimate"])
    assert is_interval(found[2], first["coefficients"]["income"]["ci"])
    page.reload()
    expect(page.locator("#path-term")).to_have_text("income")


def test_partitions_and_skipped_records(page, filled):
    visit(page, filled, model="sales", term="age")
    partitions = filled.api("sales", "/partitions")["partitions"]
    for row, p in zip(rows(page, "partition"), partitions, strict=True):
        own = next(c for c in p["estimate"]["coefficients"] if c["term"] == "age")
        assert row[:4] == [str(p["partition"]), p["owner"], f"{p['n']:,}", "0"]
        assert re.fullmatch(r"\d+ (s|min)", row[4])
        assert is_rounding(row[5], own["estimate"])

    skipped = filled.api("sales", "/skipped")
    expect(page.locator("#reasons dt")).to_have_text(["missing", "not_a_number"])
    expect(page.locator("#reasons dt + dd")).to_have_text(["5", "2"])
    expect(page.locator("#reasons")).to_contain_text(skipped["reasons"]["missing"][1:])
    columns = ("partition", "offset", "field", "reason")
    assert rows(page, "latest") == [[str(r[key]) for key in columns] for r in skipped["latest"]]


def test_what_if_gives_the_apis_prediction(page, filled):
    visit(page, filled)
    form = page.locator("#what-if")
    form.get_by_label("age").fill("0.5")
    form.get_by_label("income").fill("-2e5")
    form.get_by_label("shop").select_option("west")
    form.get_by_label("age").press("Enter")
    record = {"age": 0.5, "income": -2e5, "shop": "west"}
    [wanted] = filled.api("sales", "/predict", record)["predictions"]
    expect(form).to_contain_text(f"probability: {wanted['lower']:.4f} to {wanted['upper']:.4f}")
    assert is_rounding(page.locator("#prediction").text_content(), wanted["prediction"])
    form.get_by_label("age").fill("1")
    expect(page.locator("#prediction")).to_be_empty()


def test_what_if_draws_the_fitted_curve(page, filled):
    visit(page, filled, model="lift")
    form, reading = page.locator("#what-if"), page.locator("#curve-reading")
    form.get_by_label("shop").select_option("west")
    form.get_by_label("age").fill("0.5")
    form.get_by_label("age").press("Enter")
    expect(page.locator("#curve-to")).to_have_value("5")
    expect(reading).to_contain_text("each point's 95% interval")
    wait_for(lambda: line_is_drawn(page, [0x25, 0x63, 0xB8], "#curve-chart"), what="the curve")
    page.locator("#curve-from").fill("-2")
    page.locator("#curve-from").press("Enter")
    page.locator("#curve-chart .u-over").hover(position={"x": 1, "y": 50})
    expect(reading).to_contain_text("At age -2:")
    record = {"age": -2, "shop": "west", "coupon": "none"}
    [wanted] = filled.api("lift", "/predict", record)["predictions"]
    found = re.fullmatch(r".*: (\S+), 95% interval (.*)\.", reading.text_content())
    assert is_rounding(found[1], wanted["prediction"])
    assert is_interval(found[2], [wanted["lower"], wanted["upper"]])
    form.get_by_label("age").fill("1")
    expect(page.locator("#curve")).to_be_hidden()


def test_effects_and_clusters(page, filled):
    visit(page, filled, model="lift")
    buckets = f"{filled.api('lift')['clusters']['count']} buckets"
    expect(page.locator("#scope dd")).to_have_text([buckets, re.compile("clusters of user")])
    page.locator("#interval").select_option("anytime_ci")
    for row, effect in zip(rows(page, "effect"), filled.api("lift")["effects"], strict=True):
        assert row[0] == effect["text"]
        assert is_rounding(row[1], effect["mean"]) if effect["level"] else row[1] == "–"
        assert is_rounding(row[3], effect["difference"]["estimate"])
        limits = effect["difference"]["anytime_ci"]
        assert is_interval(row[4], limits) if limits else row[4] == "–"
    assert "nothing but events" in rows(page, "effect")[-1][0]


def test_an_effect_that_cannot_be_had_says_why(page, filled):
    visit(page, filled, model="degenerate")
    (lacking,) = rows(page, "effect")
    assert "aliased" in lacking[0] and lacking[3:] == ["–"] * 3


def test_what_too_few_clusters_inform_says_so(page, filled):
    visit(page, filled, model="thin", term="user == 1[T.True]")
    result = filled.api("thin")
    assert rows(page, "coefficient")[2][3:5] == ["untested", "–"]
    expect(page.locator("#coefficient-note")).to_contain_text(result["coefficients"][2]["note"])
    assert rows(page, "term-test")[1][2:] == ["–", "–", result["term_tests"][1]["note"]]
    expect(page.locator("#path-reading")).to_contain_text("with no 95% interval")
    wait_for(lambda: line_is_drawn(page, [0x25, 0x63, 0xB8]), what="the path")


def test_a_window_has_its_span_its_drift_and_a_path_over_time(page, filled):
    visit(page, filled)
    page.locator("#interval").select_option("anytime_ci")
    page.get_by_label("Model").select_option("recent")
    scope = page.locator("#scope")
    expect(scope).to_contain_text("(Asia/Tokyo)2026-03-02 to 2026-03-04600 expired, of which 0")
    expect(scope).to_contain_text("Detectedp <0.001. Moved most: age by 1.0")
    days = filled.api("recent")["window_age"] / 86_400
    expect(scope).to_contain_text(f"{days:.0f} d" if days > 2 else "Window's age")
    expect(page.locator("#interval-heading")).to_have_text("95% interval")
    expect(page.locator("#path-reading")).to_contain_text("2,400 records up to 2026-03-04")
    page.locator("#chart .u-over").hover(position={"x": 1, "y": 50})
    expect(page.locator("#path-reading")).to_contain_text("600 records up to 2026-03-02")
    wait_for(lambda: line_is_drawn(page, [0x25, 0x63, 0xB8]), what="the path")


def test_the_download_has_every_term_at_full_precision(page, filled):
    visit(page, filled)
    page.get_by_label("Filter terms").fill("shop")
    page.get_by_label("Odds ratios").check()
    name, table = download(page)
    assert name == "sales-coefficients.csv"
    for row, c in zip(table, filled.api("sales")["coefficients"], strict=True):
        assert row["term"] == c["term"]
        for key in ("estimate", "std_error", "p_value"):
            assert float(row[key]) == c[key]
        for key in ("ci", "anytime_ci"):
            assert [float(row[f"{key}_lower"]), float(row[f"{key}_upper"])] == c[key]
        assert float(row["odds_ratio"]) == pytest.approx(math.exp(c["estimate"]), rel=1e-14)


def test_terms_without_numbers_say_why(page, filled):
    visit(page, filled, model="degenerate", term="age_again")
    shown = {row[0]: row[1:5] for row in rows(page, "coefficient")}
    assert shown["age_again"] == ["aliased", "–", "–", "–"]
    assert shown["C(coupon)[T.used]"] == ["separated", "–", "–", "–"]
    expect(page.locator("#warnings li")).to_have_text(filled.api("degenerate")["warnings"])
    expect(page.locator("#path-reading")).to_contain_text("no estimate")
    assert {row["estimate"] for row in download(page)[1] if row["status"] != "ok"} == {""}

    for field in page.get_by_role("spinbutton").all():
        field.fill("1")
    page.locator("#what-if").get_by_label("coupon").select_option("used")
    page.get_by_role("button", name="Predict").click()
    expect(page.locator("output")).to_contain_text("No prediction not estimable")


@pytest.mark.parametrize("name", HOSTILE_NAMES)
def test_names_and_levels_are_only_ever_text(page, filled, name):
    visit(page, filled)
    page.get_by_label("Model").select_option(name)
    terms = ["Intercept", *(f"C(label)[T.{level}]" for level in HOSTILE_LEVELS)]
    expect(page.locator("#coefficient-rows th")).to_have_text(terms)
    expect(page.locator("#path-term")).to_have_text("C(label)[T.<b>x</b>]")
    expect(page.locator("#path-reading")).to_contain_text("records")
    expect(page.locator("#what-if option")).to_have_text(["0", *HOSTILE_LEVELS])
    expect(page.locator("#effect-rows")).to_contain_text("With label <b>x</b>, spend is")
    expect(page.locator("b, main img, select img")).to_have_count(0)
    _, table = download(page)
    assert [row["term"] for row in table] == terms
    assert table[0]["model"] == {"=1+1": "'=1+1"}.get(name, name)
    assert table[0]["estimate"].startswith("-")


def test_150_terms_scroll_in_their_own_box_and_can_be_filtered(page, filled):
    visit(page, filled, model="wide")
    table = page.locator("#coefficient-rows tr")
    expect(table).to_have_count(150)
    assert page.locator("#coefficients").bounding_box()["height"] < 900
    table.last.scroll_into_view_if_needed()
    expect(page.locator("#estimate-heading")).to_be_in_viewport()
    page.get_by_label("Filter terms").fill("P14")
    expect(table).to_have_count(8)
    expect(page.locator("#term-count")).to_have_text("8 of 150")
    page.get_by_label("Filter terms").fill("no such term")
    expect(page.get_by_text("No term matches")).to_be_visible()


def test_a_narrow_screen_does_not_scroll_sideways(page, filled):
    visit(page, filled, model="degenerate")
    page.set_viewport_size({"width": 340, "height": 700})
    for name in ("degenerate", "wide", "lift", "recent"):
        page.get_by_label("Model").select_option(name)
        expect(page.locator("#formula")).to_have_text(MODELS[name].formula)
        assert not overflows_sideways(page)
        plot = page.locator("#coefficient-rows svg").first.bounding_box()
        assert plot["x"] + plot["width"] <= 340


def test_dark_mode_reaches_the_chart(page, filled):
    visit(page, filled)
    expect(page.locator("body")).to_have_css("background-color", "rgb(244, 245, 247)")
    page.emulate_media(color_scheme="dark")
    expect(page.locator("body")).to_have_css("background-color", "rgb(17, 21, 27)")
    wait_for(lambda: line_is_drawn(page, [0x7D, 0xB0, 0xF5]), what="a light line")


def test_a_late_reply_for_another_model_is_not_shown(page, filled):
    visit(page, filled)
    held = []
    page.route("**/visits/history*", lambda route: held.append(route))
    with page.expect_request("**/visits/history*"):
        page.get_by_label("Model").select_option("visits")
    page.get_by_label("Model").select_option("degenerate")
    expect(page).to_have_title("degenerate · PASA")
    page.evaluate("""() => {
        window.titles = new Set();
        const note = () => titles.add(document.title);
        new MutationObserver(note).observe(document.querySelector("title"), { childList: true });
    }""")
    with page.expect_request_finished(lambda request: "/visits/history" in request.url):
        held[0].continue_()
    page.wait_for_event("requestfinished", lambda request: "/degenerate/history" in request.url)
    assert "visits · PASA" not in page.evaluate("[...titles]")


def test_it_works_behind_a_path_prefix(page, filled):
    def proxy(route):
        if "/pasa/" not in route.request.url:
            return route.abort()
        return route.continue_(url=route.request.url.replace("/pasa/", "/", 1))

    page.route("**/*", proxy)
    page.goto(f"{filled.url}/pasa/")
    expect(page.locator("#status")).to_have_text("Live")
    assert page.url == f"{filled.url}/pasa/"
