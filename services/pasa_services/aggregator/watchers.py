"""The models being served, each with its watcher and its thread. They change with their file."""

import threading
from collections.abc import Iterator, Mapping, ValuesView
from typing import NamedTuple

from pasa_core.model import Model
from pasa_core.numerics.objective import Mapper
from pasa_services.aggregator.watcher import LocalProblems, Watcher
from pasa_services.reloading import LOOK_SECONDS, ModelsFile
from pasa_services.store.connection import Store


class _Running(NamedTuple):
    model: Model
    watcher: Watcher
    thread: threading.Thread
    stop: threading.Event


class Watchers(Mapping[str, Watcher]):
    """Requests read it while it changes, so its table is replaced whole."""

    def __init__(
        self, store: Store, mapper: Mapper, local_problems: LocalProblems | None = None
    ) -> None:
        self._store, self._mapper = store, mapper
        self._local_problems = local_problems
        self._running: dict[str, _Running] = {}

    def __getitem__(self, name: str) -> Watcher:
        return self._running[name].watcher

    def __iter__(self) -> Iterator[str]:
        return iter(self._running)

    def __len__(self) -> int:
        return len(self._running)

    def values(self) -> ValuesView[Watcher]:
        return {name: each.watcher for name, each in self._running.items()}.values()

    def use(self, models: Mapping[str, Model]) -> None:
        """A model whose settings are as they were keeps its watcher."""
        old = self._running
        kept = {k: each for k, each in old.items() if k in models and _same(each.model, models[k])}
        self._running = {k: kept.get(k) or self._start(k, model) for k, model in models.items()}
        ended = [each for name, each in old.items() if name not in kept]
        for each in ended:
            each.stop.set()
        for each in ended:
            each.thread.join()

    def follow(self, file: ModelsFile, stop: threading.Event) -> None:
        while not stop.wait(LOOK_SECONDS):
            if models := file.edited():
                self.use(models)
            for watcher in self.values():
                watcher.file_problem = file.problem

    def close(self) -> None:
        self.use({})

    def _start(self, name: str, model: Model) -> _Running:
        watcher = Watcher(name, model, self._store, self._mapper, self._local_problems)
        stop = threading.Event()
        thread = threading.Thread(target=watcher.run, args=[stop])
        thread.start()
        return _Running(model, watcher, thread, stop)


def _same(one: Model, other: Model) -> bool:
    return (one.fingerprint, one.to_dict()) == (other.fingerprint, other.to_dict())
