"""A block's state is a pure function of its records, and its stored form is safe to open."""

import msgspec
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pasa_core import Block, Model, PasaError, combine
from pasa_core.basics import framing
from pasa_core.errors import NewerFormatError, StateError, TooManyColumnsError
from pasa_core.folding.partition import PartitionState
from pasa_core.native.draws import uniforms
from pasa_core.reporting.report import combine_states
from tests.support.reference import column, distance, error_ratio, glm

SMALL = {"batch_size": 16, "sample_size": 8}
MODELS = [
    Model("y ~ x * C(g) + C(h)", "binomial", **SMALL),
    Model("y ~ x + C(g):C(h) + offset(log(w))", "quasipoisson", robust=True, **SMALL),
    Model("x ~ y + C(h)", weights="w", estimator="paper", **SMALL),
    Model("w ~ x", "gamma", **SMALL),
]


def records(n, seed):
    """Levels arrive as the stream goes on, in several spellings, among some bad records."""
    rng = np.random.default_rng(seed)
    spellings = [1, 1.0, "1", True, 0, False, "a", None, [1]]
    return [
        {
            "y": int(rng.random() < 0.4),
            "x": "oops" if rng.random() < 0.03 else float(rng.normal()),
            "w": float(rng.gamma(2) + 0.1),
            "g": f"g{rng.integers(1 + i // 40)}",
            "h": spellings[rng.integers(len(spellings))],
        }
        for i in range(n)
    ]


@settings(max_examples=60)
@given(
    st.sampled_from(MODELS),
    st.integers(0, 1000),
    st.lists(st.tuples(st.integers(0, 60), st.booleans()), max_size=12),
)
def test_polls_and_restores_leave_no_trace(model, seed, polls):
    data = records(sum(size for size, _ in polls), seed)
    block, done = Block(model, 3), 0
    for size, restore in polls:
        block.update(data[done : done + size])
        block = Block.from_bytes(block.to_bytes(), model) if restore else block
        done += size
    assert block.to_bytes() == Block(model, 3).update(data).to_bytes()
    assert block.n + sum(block.skipped.values()) == len(data)


def test_levels_that_arrive_differently_in_each_block(flights):
    formula = "late ~ C(carrier) * hour + C(origin) + np.log(distance)"
    data = flights[::40].filter(pl.len().over("carrier") > 200).sort("carrier", descending=True)
    model = Model(formula, "binomial", batch_size=500)
    blocks = [Block(model, k).update(part) for k, part in enumerate(data.partition_by("origin"))]
    result = combine(Block.from_bytes(block.to_bytes(), model) for block in blocks)
    reference = glm(formula, data)
    assert result.exact
    assert max(distance(result, reference), error_ratio(result, reference)) < 1e-6


def test_no_sample_means_no_stored_row():
    data = [{"y": i % 2, "x": 1234.5678 + i} for i in range(50)]
    marks = [np.float64(record["x"]).tobytes() for record in data]
    with_rows = Block(Model("y ~ 0 + x", "binomial")).update(data).to_bytes()
    assert all(mark in with_rows for mark in marks)

    model = Model("y ~ 0 + x", "binomial", sample_size=0)
    stored = Block(model).update(data).to_bytes()
    assert [mark in stored for mark in marks[:-1]] == [False] * 49  # The last is the maximum.
    result = combine([Block.from_bytes(stored, model)])
    assert (result.n, result["x"].approx_error) == (50, None)
    assert any("No sample" in warning for warning in result.warnings)


def test_too_many_levels_are_refused_and_the_block_is_unharmed():
    block = Block(Model("y ~ C(user)")).update([{"y": 1, "user": 1}])
    before = block.to_bytes()
    with pytest.raises(TooManyColumnsError, match=r"C\(user\) alone has 50,000"):
        block.update([{"y": 1, "user": i} for i in range(50_000)])
    assert block.to_bytes() == before


def test_blocks_that_do_not_belong_together_are_refused():
    with pytest.raises(PasaError, match="same model"):
        combine([Block(MODELS[0]), Block(MODELS[1], 1)])
    with pytest.raises(PasaError, match="same partition"):
        combine([Block(MODELS[0]), Block(MODELS[0])])
    with pytest.raises(StateError, match="belongs to the model"):
        Block.from_bytes(Block(MODELS[0]).to_bytes(), MODELS[1])


def test_draws_are_uniform_unrelated_and_fixed_by_position():
    draws = np.array([uniforms(stream, 0, 8192 * 50) for stream in range(4)])
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 0.01
    # Pages share a table, so rows a page apart must not be sampled together.
    low = draws.reshape(200, 8192) < 0.1
    assert np.abs(np.corrcoef(low) - np.eye(200)).max() < 6 / np.sqrt(8192)
    assert low.sum(axis=0).var() == pytest.approx(200 * 0.1 * 0.9, rel=0.06)
    for start, count in ((5, 7), (8190, 5), (9000, 20_000)):
        assert (uniforms(2, start, count) == draws[2, start : start + count]).all()


STORED = Block(MODELS[1]).update(records(70, 1)).to_bytes()


@settings(max_examples=300)
@given(st.integers(0, len(STORED) - 1), st.integers(1, 255), st.booleans())
def test_any_damage_is_noticed(place, flip, cut):
    changed = STORED[:place] + bytes([STORED[place] ^ flip]) + STORED[place + 1 :]
    with pytest.raises(StateError):
        Block.from_bytes(STORED[:place] if cut else changed, MODELS[1])


def places(content):
    keys = content if isinstance(content, dict) else range(len(content))
    for key in list(keys):
        yield content, key
        if isinstance(content[key], dict | list):
            yield from places(content[key])


JUNK = (
    st.none() | st.integers(-1, 2**62) | st.floats() | st.binary(max_size=48) | st.text(max_size=3)
)


@settings(max_examples=400)
@given(st.data(), JUNK | st.lists(JUNK, max_size=3))
def test_nonsense_behind_a_valid_checksum_is_refused_or_harmless(data, junk):
    parts = framing.unseal(b"blck", STORED, dict[str, bytes])
    opened = {k: v if k.endswith("tail") else msgspec.msgpack.decode(v) for k, v in parts.items()}
    holder, key = data.draw(st.sampled_from(list(places(opened))))
    holder[key] = junk
    parts = {k: v if k.endswith("tail") else msgspec.msgpack.encode(v) for k, v in opened.items()}
    forged = framing.seal(b"blck", parts)
    try:
        block = Block.from_bytes(forged, MODELS[1])
    except StateError as error:
        assert "stored state" in str(error)
    else:
        assert Block.from_bytes(block.to_bytes(), MODELS[1]).n == block.n


def test_a_newer_format_is_named():
    with pytest.raises(NewerFormatError, match="Upgrade"):
        Block.from_bytes(framing.seal(b"blck", {}, version=framing.FORMAT + 1), MODELS[0])


@pytest.mark.parametrize("sample_size", [2048, 64], ids=["cells", "folded"])
def test_merged_blocks_give_the_fit_of_all_their_rows(flights, sample_size):
    formula = "late ~ C(carrier) + hour + np.log(distance)"
    data = flights[::20].filter(pl.len().over("carrier") > 200).drop_nulls().sort("carrier")
    model = Model(formula, "binomial", batch_size=500, sample_size=sample_size, robust=True)
    parts = data.partition_by("origin")
    first, *others = (Block(model, k).update(part)._state for k, part in enumerate(parts))
    for other in others:
        first.merge(other)
    result = combine_states(model, [PartitionState.from_stored_parts(model, first.stored_parts())])
    reference = glm(formula, data, cov_type="HC0")
    assert (result.n, result.exact) == (len(data), sample_size == 2048)
    terms = reference.params.index
    off = np.abs(column(result, "estimate", terms) - reference.params)
    assert (off < 4 * column(result, "approx_error", terms) + 1e-7).all()
    assert error_ratio(result, reference) < 4 * result.std_error_accuracy + 1e-6
