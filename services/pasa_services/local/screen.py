"""What `pasa run` shows in the terminal: its progress, and each thing worth knowing, once."""

import re
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

from rich.console import Console
from rich.live import Live
from rich.text import Text

from pasa_core.errors import PasaError
from pasa_core.results.text import printable
from pasa_services.aggregator.snapshot import Snapshot
from pasa_services.aggregator.watcher import Watcher
from pasa_services.consumer.metrics import Metrics
from pasa_services.local.topic import Topic
from pasa_services.problems import NO_CHECKPOINT, NO_CONSUMER, STORE

_LINE_SECONDS = 5  # between lines of progress, where they cannot be redrawn


class Screen:
    def __init__(
        self,
        watchers: Mapping[str, Watcher],
        topic: Topic,
        owner: str,
        metrics: Metrics,
        folder: Path,
    ) -> None:
        self._watchers, self._topic, self._owner = watchers, topic, owner
        self._metrics, self._folder = metrics, folder
        self._console = Console(soft_wrap=True)
        self._said: set[str] = set()
        self._advised: set[str] = set()
        self._summarised: set[str] = set()
        self._current_since: dict[str, float] = {}

    def show(self, url: str, stop: threading.Event) -> None:
        api = f"{url}/v1/models/{quote(next(iter(self._watchers)))}"
        self._print(f"Dashboard: {url}/\nAPI:       {api}\nState:     {self._folder}")
        self._print("Press Ctrl-C to stop.\n")
        shown, due = "", 0.0
        with Live(console=self._console, auto_refresh=False, transient=True) as live:
            while not stop.is_set():
                snapshots = [watcher.snapshot for watcher in self._watchers.values()]
                status = "\n".join(map(self._status, snapshots))
                if self._console.is_terminal:
                    live.update(Text(status), refresh=True)
                elif status != shown and time.monotonic() >= due:
                    self._print(shown := status)
                    due = time.monotonic() + _LINE_SECONDS * any(s.partitions for s in snapshots)
                for snapshot in snapshots:
                    self._tell(snapshot)
                time.sleep(0.2)

    def _tell(self, snapshot: Snapshot) -> None:
        result = snapshot.combined.result
        fingerprint = result.model.fingerprint
        found = [problem for view in snapshot.partitions for problem in view.problems]
        if snapshot.problems:  # Their cause is the same, and is said once.
            found = [problem for problem in found if problem.kind != snapshot.problems[0].kind]
        # A store that cannot be written cannot pass that on itself.
        found += [problem for problem in self._metrics.unable if problem.kind == STORE]
        for problem in [*snapshot.problems, *found]:
            if problem.kind not in (NO_CHECKPOINT.kind, NO_CONSUMER.kind):
                self._warn(problem.message)
        unfit = result.skipped.keys() - {"filtered", "tombstone", "change_event"}
        if unfit and not result.n and fingerprint not in self._advised:
            self._advised.add(fingerprint)
            self._advise(snapshot)
        if result.coefficients and fingerprint not in self._summarised and self._settled(snapshot):
            self._summarised.add(fingerprint)
            self._print(replace(result, warnings=snapshot.warnings).summary() + "\n")

    def _is_current(self, snapshot: Snapshot) -> bool:
        """The heartbeats of a run that was killed outlast it, and do not count."""
        beats = [view.heartbeat for view in snapshot.partitions]
        own = all(b and b.owner == self._owner and b.lag is not None for b in beats)
        return bool(beats) and own and snapshot.progress is None

    def _settled(self, snapshot: Snapshot) -> bool:
        """A busy topic's end is never quite reached."""
        if not self._is_current(snapshot):
            return False
        since = self._current_since.setdefault(snapshot.name, time.monotonic())
        return time.monotonic() - since > 3 or not any(view.lag for view in snapshot.partitions)

    def _status(self, snapshot: Snapshot) -> str:
        result, progress = snapshot.combined.result, snapshot.progress
        counts = f"{result.n:,} records used, {sum(result.skipped.values()):,} skipped"
        if progress:
            stage = f"catching up, {progress['share']:.0%} of {progress['total']:,} offsets"
        elif self._metrics.unable or any(
            view.heartbeat and view.heartbeat.problem for view in snapshot.partitions
        ):
            stage = "held up"
        else:
            stage = "up to date" if self._is_current(snapshot) else "waiting for Kafka"
        return f"{snapshot.name}: {stage}; {counts}"

    def _advise(self, snapshot: Snapshot) -> None:
        result = snapshot.combined.result
        said = [f"{snapshot.name} fits none of the first records.", *result.warnings[1:]]
        with suppress(PasaError):
            said.append(self._topic.advise(result.model))
        self._print(printable(" ".join(said)) + "\n")

    def _warn(self, message: str) -> None:
        if (gist := re.sub(r"[\d,]+", "", message)) not in self._said:
            self._said.add(gist)
            where = f" Give `pasa state` the flag --dir {self._folder}." * ("pasa state" in message)
            self._print(f"Warning: {printable(message + where)}\n")

    def _print(self, text: str) -> None:
        self._console.print(Text(text))
