"""Forward selection, against the same search done with statsmodels and scikit-learn."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.metrics import confusion_matrix, roc_auc_score

from pasa_core import PasaError, select
from tests.support.reference import distance, glm

BASE = "y ~ x + a + b + g"


def simulate(n):
    rng = np.random.default_rng(5)
    x, a, b = rng.normal(size=n), *rng.binomial(1, 0.4, (2, n))
    g = rng.choice(["u", "v", "w"], n)
    eta = -2 + 0.4 * x + 0.3 * a + 0.9 * x * a - 1.2 * b * (g == "v")
    columns = {"x": x, "a": a, "b": b, "g": g, "z": rng.normal(size=n)}
    return pl.DataFrame(
        columns | {"y": rng.binomial(1, expit(eta)), "count": rng.poisson(np.exp(eta))}
    )


def predictions(formula, data, family=None):
    cut = len(data) * 3 // 4
    reference = glm(formula, data[:cut], family)
    return reference, reference.predict(data[cut:].to_pandas()).to_numpy(), data[cut:]


def test_the_path_scores_and_comparison_on_sampled_data(paths):
    data = simulate(80_000)
    found = select(
        BASE,
        data,
        "binomial",
        order=2,
        holdout_last=True,
        sample_size=2048,
        batch_size=2048,
        blocks=4,
    )
    assert "folded" in paths
    terms = [step.term for step in found.path]
    assert terms[:3] == [None, "x:a", "b:g"]
    assert found.models_tried == 6 + 5 + 4 + 3 + 2 + 1
    for i, step in enumerate(found.path):
        _, mean, held = predictions(" + ".join([BASE, *terms[1 : i + 1]]), data)
        assert step.score == pytest.approx(roc_auc_score(held["y"], mean), abs=1e-4)
    assert found.path[found.best].score == max(step.score for step in found.path)

    reference, mean, held = predictions(found.formula, data)
    assert distance(found.result, reference) < 0.08
    y, base = held["y"].to_numpy(), predictions(BASE, data)[1]
    for each in found.to_dict()["comparison"]:
        before, after = base > each["cutoff"], mean > each["cutoff"]
        for name, flagged in (("base", before), ("selected", after)):
            (_, positives), (negatives, _) = confusion_matrix(y, flagged)
            expected = {
                "false_negatives": negatives,
                "false_positives": positives,
                "total": negatives + positives,
            }
            assert each[name] == pytest.approx(expected, abs=6)
        assert each["corrected"]["total"] == pytest.approx(
            ((before != y) & (after == y)).sum(), abs=6
        )
    assert "optimistic" in found.summary()


def test_other_families_are_scored_by_deviance():
    data, family = simulate(4000), sm.families.Poisson()
    found = select(
        "count ~ x + a", data, "poisson", candidates=["z", "b:g"], holdout_last=True, max_steps=1
    )
    scores = {}
    for term in ("x:a", "z", "b:g"):
        _, mean, held = predictions(f"count ~ x + a + {term}", data, family)
        scores[term] = family.deviance(held["count"].to_numpy(), mean)
    assert found.path[1].term == min(scores, key=scores.get)
    assert found.path[1].score == pytest.approx(min(scores.values()))
    assert (found.metric, found.comparison, found.models_tried) == ("deviance", None, 3)


def test_poorly_identified_candidates_are_dropped_with_the_reason():
    data = simulate(4000).with_columns(never=1 - pl.col("a"), user=pl.int_range(4000) % 600)
    data = data.with_columns(y=pl.when(pl.col("a") * pl.col("b") == 1).then(1).otherwise("y"))
    found = select("y ~ a + b", data, "binomial", candidates=["a:never", "C(user):g"])
    reasons = {each.term: each.reason for each in found.dropped}
    assert reasons["a:b"] == "separated: a:b"
    assert reasons["a:never"].startswith("aliased")
    assert "1,000 columns" in reasons["C(user):g"]
    assert (found.formula, found.models_tried) == ("y ~ a + b", 2)


def test_the_held_out_quarter_depends_on_the_seed_alone(tmp_path):
    data = simulate(20_000)
    data.write_csv(tmp_path / "data.csv")
    runs = [(data, 0), (tmp_path / "data.csv", 0), (data, 1)]
    first, second, third = (
        select("y ~ x + a", source, "binomial", seed=seed) for source, seed in runs
    )
    assert first.path == second.path != third.path
    assert first.n_held_out == pytest.approx(5000, abs=200)
    assert first.result.n + first.n_held_out == 20_000


def test_a_held_out_share_of_one_class_is_an_error():
    with pytest.raises(PasaError, match="only one outcome"):
        select(
            "y ~ x + a", simulate(2000).sort("y", descending=True), "binomial", holdout_last=True
        )


def test_a_term_that_lacks_its_margins_is_no_worse_identified_for_that():
    data = simulate(4000)
    data = data.with_columns(z=pl.col("z") + 2 * pl.col("x") * pl.col("a") * (pl.col("g") == "v"))
    found = select("z ~ x + g + C(a)", data, holdout_last=True, max_steps=1)
    assert found.path[1].term == "x:g:C(a)"
    _, mean, held = predictions("z ~ g + C(a) + x:g:C(a)", data, sm.families.Gaussian())
    assert found.path[1].score == pytest.approx(((held["z"].to_numpy() - mean) ** 2).sum())
