"""The manual's examples run, and its tables and links are complete."""

import json
import os
import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import polars as pl
import pytest

import pasa_core
from pasa_core.data.reasons import REASONS
from pasa_services.models_file import load_models
from pasa_services.producer import json_lines
from tests.support.processes import PASA, ROOT, free_port, run_pasa, wait_for
from tests.support.reference import distance, glm

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
ON_FILES = re.compile(r"pasa (fit|select|predict|demo --write \S+$)(?!.*--kafka)")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def commands(page):
    return [
        line for block in blocks(page, "sh") for line in block.splitlines() if ON_FILES.match(line)
    ]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if commands(p) or blocks(p, "python")], ids=lambda p: p.name
)
def test_examples_on_files(page, tmp_path, flights):
    flights.write_csv(tmp_path / "flights.csv")
    options = {
        "cwd": tmp_path,
        "env": os.environ | {"PATH": PATH},
        "capture_output": True,
        "text": True,
    }
    runs = [
        ["bash", "-ec", "\n".join(commands(page))],
        [sys.executable, "-c", "\n".join(blocks(page, "python"))],
    ]
    done = [subprocess.run(command, **options) for command in runs]
    assert [each.returncode for each in done] == [0, 0], [each.stderr for each in done]
    assert "Pr(>|" in done[0].stdout + done[1].stdout
    if page.name == "selection.md":
        shown = [line for line in blocks(page, "text")[0].splitlines() if re.match(r" +\d ", line)]
        assert shown and all(line in done[0].stdout for line in shown)


def test_the_models_file(tmp_path):
    (tmp_path / "m.toml").write_text(blocks(ROOT / "docs/reference/models.md", "toml")[0])
    assert list(load_models(tmp_path / "m.toml")) == ["late", "claims", "recent"]


def test_a_topic(stack, flights):
    port, script = free_port(), blocks(ROOT / "README.md", "sh")[1]
    own = {
        "localhost:9092": stack.kafka,
        "topic flights": f"topic {stack.topic}",
        "8000": str(port),
    }
    script = re.sub("|".join(own), lambda usual: own[usual[0]], script)
    stack.start(["bash", "-ec", f"cd '{stack.folder}'\n{script}"], {"PATH": PATH})
    stack.api = f"http://127.0.0.1:{port}"
    wait_for(lambda: stack.model("late")["n"] == 327_346, 120)
    assert stack.model("late")["clusters"]["count"] == 365
    stack.close()
    check_a_window_with_a_wrong_clock(stack, flights)


def check_a_window_with_a_wrong_clock(stack, flights):
    """One device reports 40 flights dated a month ahead, on the same topic."""
    wrong = flights.drop_nulls()[:40].with_columns(ts=pl.lit("2014-02-01T12:00:00"), late=1)
    stack.publish(json_lines(wrong))
    pl.concat([flights, wrong], how="vertical_relaxed").write_csv(stack.folder / "all.csv")
    model = ["late ~ C(carrier) + hour", "--family", "binomial", "--timezone", "America/New_York"]
    model += ["--time", "ts", "--window", "28d", "--step", "1d"]
    topic, port = ["--kafka", stack.kafka, "--topic", stack.topic], free_port()
    stack.start([*PASA, "run", *model, *topic, "--port", port, "--dir", stack.folder / "window"])
    stack.api = f"http://127.0.0.1:{port}"

    def has_read_all(result):
        window = result["window"] or {}
        counts = [result["n"], *result["skipped"].values(), window.get("expired", 0)]
        return sum(counts) + window.get("waiting", 0) == len(flights) + len(wrong)

    wait_for(lambda: has_read_all(stack.model("late")), 120)
    results = [stack.model("late")]
    for source in (topic, [stack.folder / "all.csv"]):
        results.append(json.loads(run_pasa("fit", *model, *source, "--json").stdout))
    inside = flights.drop_nulls("late").filter(pl.col("ts") >= "2013-12-04")
    reference = glm(model[0], inside)
    for result in results:
        assert (result["n"], result["window"]["waiting"]) == (len(inside), 40)
        assert distance(result, reference) < 0.01
        assert any("The time is in doubt" in warning for warning in result["warnings"])


def test_the_tables_are_complete():
    result = pasa_core.fit("y ~ 1", {"y": [1, 2, 4]}).to_dict()
    expected = {
        "records.md": list(REASONS),
        "models.md": [field.name for field in fields(pasa_core.Model)],
        "api.md": [*result, *result["coefficients"][0]],
        "library.md": pasa_core.__all__,
    }
    for page, names in expected.items():
        text = (ROOT / "docs/reference" / page).read_text("utf-8")
        assert [name for name in names if f"`{name}`" not in text] == [], page


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
