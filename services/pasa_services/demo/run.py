"""Replay the flights through the real consumer, store and aggregator."""

import logging
import threading
import time
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from pasa_core.results.result import Result
from pasa_core.results.text import figure
from pasa_services.aggregator.service import address
from pasa_services.aggregator.watcher import Watcher
from pasa_services.consumer.job import make_job
from pasa_services.demo.flights import MODELS, load_flights
from pasa_services.demo.replay import ReplaySource
from pasa_services.local.one_process import listen_locally, side_by_side
from pasa_services.models_file import load_models
from pasa_services.producer import DEFAULT_PARTITIONS, json_lines
from pasa_services.stopping import stop_on_signals
from pasa_services.store.backup import drop_model
from pasa_services.store.connection import Store

_NAMESPACE = "pasa-demo"
_SHOWN = (
    "Intercept",
    "hour",
    "distance",
    "C(origin)[T.JFK]",
    "C(origin)[T.LGA]",
    "C(carrier)[T.DL]",
    "C(carrier)[T.EV]",
    "C(month)[T.7]",
)


def run_demo(port: int | None, rate: float, keep_serving: bool, redis: str | None = None) -> None:
    stop = stop_on_signals()
    logging.disable(logging.WARNING)  # The screen tells how things stand.
    models = load_models(MODELS)
    values = json_lines(load_flights())
    with listen_locally(port) as listener, TemporaryDirectory(prefix="pasa-demo-") as folder:
        store = Store(redis or Path(folder), _NAMESPACE)
        for model in models.values():  # An earlier replay would be ahead of this one.
            drop_model(store, model.fingerprint, None)
        job = make_job(models, ReplaySource(values, DEFAULT_PARTITIONS, rate), store)
        with side_by_side(models, job, listener, stop) as watchers:
            _watch(watchers, len(values), address(listener), stop)
            while keep_serving and not stop.is_set():
                time.sleep(0.1)


def _read(result: Result) -> int:
    outside = result.window.expired + result.window.waiting if result.window else 0
    return result.n + sum(result.skipped.values()) + outside


def _screen(result: Result, total: int) -> Group:
    table = Table("term", "estimate", "std. error", "95% interval", box=None)
    for c in (c for c in result.coefficients if c.term in _SHOWN):
        interval = " to ".join(figure(limit, ".4g") for limit in c.ci or ()) or c.status
        table.add_row(Text(c.term), figure(c.estimate, ".4g"), figure(c.std_error, ".3g"), interval)
    return Group(Text(f"{_read(result):,} of {total:,} flights: {result.model.formula}"), table)


def _watch(watchers: Mapping[str, Watcher], total: int, url: str, stop: threading.Event) -> None:
    console = Console()
    where = f"Dashboard: {url}/\nAPI:       {url}/v1/models/late\nPress Ctrl-C to stop.\n"
    print(where, flush=True)
    printed = 0.0
    with Live(console=console, auto_refresh=False, transient=True) as live:
        while not stop.is_set():
            results = {name: w.snapshot.combined.result for name, w in watchers.items()}
            if all(_read(result) == total for result in results.values()):
                live.stop()
                print(f"{results['late'].summary()}\n\nThe replay is over.\n{where}", flush=True)
                return
            if console.is_terminal:
                live.update(_screen(results["late"], total), refresh=True)
            elif results["late"].coefficients and time.monotonic() - printed > 3:
                console.print(_screen(results["late"], total))
                printed = time.monotonic()
            time.sleep(0.25)
