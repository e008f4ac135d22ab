"""How time, memory and checkpoints grow with rows and with partitions."""

import time
from contextlib import closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

import pasa_core
from benchmarks.datasets import PAPER_ROWS, formula_of, normal_table
from benchmarks.live import filled_topic, records, servers
from benchmarks.replicate import print_table
from benchmarks.timing import interleave, status_megabytes, verdict
from pasa_core.data.frames import FrameColumns
from pasa_core.data.prepare import prepare
from pasa_core.fitting.workers import start_workers
from pasa_core.folding.partition import PartitionState
from pasa_core.model import Model
from pasa_services.aggregator.watcher import Watcher
from pasa_services.demo.flights import load_flights
from pasa_services.store.backup import list_models
from pasa_services.store.checkpoint import Place
from pasa_services.store.connection import Store
from pasa_services.store.protocol import Claim
from tests.support.processes import wait_for
from tests.support.servers import RedisServer
from tests.support.stack import Stack


def rows() -> None:
    table = normal_table(PAPER_ROWS, 7, "binomial")
    sizes = {f"{len(t):,}": t for t in (table, pl.concat([table] * 10, rechunk=True))}
    fits = {name: partial(pasa_core.fit, formula_of(t), t, "binomial") for name, t in sizes.items()}
    found = interleave(fits, rounds=3)
    print_table(
        ["rows", "seconds", "peak MB added"],
        ([name, f"{t.seconds:.2f}", f"{t.megabytes:.0f}"] for name, t in found.items()),
    )


def _consume_all(stack: Stack, redis: RedisServer, count: int, consumers: int) -> list[object]:
    store = Store(stack.redis_url)
    redis.client.flushall()
    aggregator, started = stack.serve(), time.perf_counter()
    running = [stack.consume("--group", f"group-{started}") for _ in range(consumers)]
    wait_for(lambda: stack.model("m", "?brief=true")["n"] == count, 600)
    seconds = time.perf_counter() - started
    peak = max(status_megabytes("VmHWM", process.popen.pid) for process in running)
    for process in (*running, aggregator):
        process.stop()
    (stored,) = list_models(store)
    return [f"{count:,}", consumers, f"{seconds:.1f}", f"{peak:.0f}", f"{stored.bytes / 8e3:.0f}"]


def consumers() -> None:
    """From starting the processes until the API shows every record."""
    found = []
    with servers() as (folder, broker, redis):
        for millions, counts in ((1, [1]), (10, [1, 2])):
            frames = [records(10**6, seed) for seed in range(millions)]
            with closing(filled_topic(folder, broker, redis, frames)) as stack:
                found += [_consume_all(stack, redis, millions * 10**6, count) for count in counts]
    print_table(
        ["records", "consumers", "seconds", "a consumer's peak MB", "kB a checkpoint"], found
    )


class Checkpoints:
    """Each partition has a full sample, and what is not yet folded is half a batch on average."""

    def __init__(self, store: Store, model: Model, table: pl.DataFrame, count: int) -> None:
        self._model, self._table, self._read = model, table, 0
        self._states = [PartitionState(model, k) for k in range(count)]
        self._claims = [Claim(store, model.fingerprint, k) for k in range(count)]
        for k, claim in enumerate(self._claims):
            claim.acquire()
            self._add(k, 3 * 8192 + k * 8192 // count)
        store.announce(model.fingerprint, {}, list(range(count)))

    def add_to_each(self, size: int) -> None:
        for k in range(len(self._states)):
            self._add(k, size)

    def _add(self, k: int, size: int) -> None:
        start, self._read = self._read % (len(self._table) - size), self._read + size
        state = self._states[k]
        state.take(prepare(self._model, FrameColumns(self._table[start : start + size])))
        self._claims[k].write(Place("t", "t", 0, state.n), state.stored_parts())


def wide_models() -> dict[str, tuple[Model, pl.DataFrame]]:
    dense, flights = normal_table(300_000, 29, "binomial"), load_flights()
    formula = "late ~ C(carrier) + C(origin) + hour + distance + C(month)"
    return {
        "31 columns, mostly levels": (
            Model(formula, "binomial"),
            flights.sample(fraction=1, shuffle=True, seed=0),
        ),
        "30 numeric columns": (Model(formula_of(dense), "binomial"), dense),
    }


def refresh() -> None:
    """Every checkpoint has gained 100 records: read the changes, decode them and combine."""
    found, counts = {}, (8, 26, 256)
    with (
        TemporaryDirectory() as scratch,
        closing(RedisServer(Path(scratch))) as redis,
        start_workers(8) as workers,
    ):
        store = Store(redis.url)
        for name, (model, table) in wide_models().items():
            for count in counts:
                redis.client.flushall()
                checkpoints, runs = Checkpoints(store, model, table, count), []
                watcher = Watcher("m", model, store, workers.map)
                for _ in range(4):
                    watcher.refresh()
                    runs.append(watcher.snapshot.combined.seconds)
                    checkpoints.add_to_each(100)
                found[name, count] = runs[0], sorted(runs[1:])[1]
    names = list(dict.fromkeys(name for name, _ in found))
    print_table(
        ["refresh (and first load), seconds", *(f"K = {k}" for k in counts)],
        ([name, *("{1:.2f} ({0:.2f})".format(*found[name, k]) for k in counts)] for name in names),
    )
    for name in names:
        verdict(f"Refresh at K = 256, {name}", found[name, 256][1], 1, at_most=True)
