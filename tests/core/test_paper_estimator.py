"""The published algorithm, against its equations solved directly."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root
from scipy.special import expit

from pasa_core import fit
from tests.support.reference import column, distance, glm

RNG = np.random.default_rng(3)
X = np.column_stack([np.ones(1200), RNG.normal(size=(1200, 2))])
Y = RNG.binomial(1, expit(X @ [0.2, -0.5, 0.4]))
Z = X @ [1, 2, 3] + RNG.normal(size=1200) * (1 + np.arange(1200) // 100 % 3)
DATA = pl.DataFrame({"y": Y, "z": Z, "a": X[:, 1], "b": X[:, 2]})
BATCHES = np.arange(1200).reshape(4, 3, 100).transpose(1, 0, 2)  # block, batch, row


def check(result, blocks):
    information = sum(j for j, _ in blocks)
    expected = np.linalg.solve(information, sum(j @ beta for j, beta in blocks))
    assert_allclose(column(result, "estimate"), expected, rtol=1e-5)
    assert_allclose(
        column(result, "std_error"), np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-5
    )


def renew(batches):
    information, beta = np.zeros((3, 3)), np.zeros(3)
    for rows in batches:
        x, y = X[rows], Y[rows]
        beta = root(
            lambda b, j=information, old=beta, x=x, y=y: j @ (old - b) + x.T @ (y - expit(x @ b)),
            beta,
        ).x
        mu = expit(x @ beta)
        information = information + (x.T * (mu * (1 - mu))) @ x
    return information, beta


def test_logistic_blocks_renew_and_combine_as_published():
    result = fit("y ~ a + b", DATA, "binomial", estimator="paper", blocks=3, batch_size=100)
    check(result, [renew(batches) for batches in BATCHES])
    assert result["a"].approx_error is None


def test_linear_blocks_are_weighed_by_their_own_dispersion():
    blocks = []
    for rows in BATCHES.reshape(3, -1):
        beta, (rss,), *_ = np.linalg.lstsq(X[rows], Z[rows])
        blocks.append((X[rows].T @ X[rows] * (400 - 3) / rss, beta))
    result = fit("z ~ a + b", DATA, estimator="paper", blocks=3, batch_size=100)
    check(result, blocks)
    assert result.deviance == pytest.approx(((Z - X @ column(result, "estimate")) ** 2).sum())


def test_one_block_and_one_batch_is_the_mle():
    result = fit("y ~ a + b", DATA, "binomial", estimator="paper", blocks=1)
    assert result.exact
    assert distance(result, glm("y ~ a + b", DATA)) < 1e-6


def test_it_runs_where_a_batch_has_no_finite_solution(flights):
    formula = "late ~ carrier + origin + hour"
    paper = fit(formula, flights, "binomial", estimator="paper")
    assert 0.1 < distance(paper, glm(formula, flights)) < 5
    assert any("No sample" in warning for warning in paper.warnings)


def test_a_null_model_with_nothing_to_fit():
    result = fit("y ~ 0 + a + offset(b + 2)", DATA, "binomial", estimator="paper", batch_size=100)
    mean = expit(X[:, 2] + 2)
    assert result.null_deviance == pytest.approx(-2 * np.log(np.where(Y, mean, 1 - mean)).sum())
