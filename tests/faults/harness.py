"""Real consumers, Kafka and Redis, a seeded schedule of faults, and the check that follows."""

import random
import time

import msgspec

from pasa_services.models_file import load_models
from pasa_services.store.checkpoint import Checkpoint
from pasa_services.store.connection import Store
from pasa_services.store.protocol import Reader
from pasa_services.store.status import read_statuses
from tests.faults.feed import Feed
from tests.faults.proxy import RedisProxy
from tests.support.processes import PASA, wait_for
from tests.support.servers import RedisServer
from tests.support.stack import Stack

STEADY = """
[models.steady]
formula = "y ~ x + C(g)"
family = "binomial"
batch_size = 2000
sample_size = 500
"""
CHANGING = """
[models.changing]
formula = "z ~ x + y"
robust = true
batch_size = {}
sample_size = 200
"""


class MiscountError(AssertionError):
    """The disturbed run's checkpoints are not the undisturbed run's."""


class Harness:
    def __init__(self, folder, broker, seed, records_per_fault, program=PASA):
        self.broker, self.rng, self.dose = broker, random.Random(seed), records_per_fault // 2
        self.redis, self._clean = RedisServer(folder / "redis"), RedisServer(folder / "clean")
        self.proxy = RedisProxy(self.redis.port)
        self.stack = Stack(folder, broker.address, self.redis.url)
        self.feed = Feed(self.stack, seed, partitions=4)
        self._program, self._edits, self.checks = program, 0, 0
        self.stack.models.write_text(STEADY)
        self.consumers, self.aggregator = [], None

    def start(self, before_the_servers=False):
        if before_the_servers:
            self.redis.kill()
            self.broker.stop()
        else:
            self.stack.create_topic(self.feed.partitions)
        self.add_consumer()
        self.add_consumer()
        self.aggregator = self.stack.serve()
        if before_the_servers:
            self.broker.start()
            self.redis.start()
            self.stack.create_topic(self.feed.partitions)

    def close(self):
        self.stack.close()
        self.proxy.close()
        self.redis.kill()
        self._clean.kill()

    def add_consumer(self):
        flags = ["--redis", self.proxy.url, "--checkpoint-interval", 0.3]
        self.consumers.append(self.stack.consume(*flags, program=self._program))

    def take_consumer(self):
        return self.consumers.pop(self.rng.randrange(len(self.consumers)))

    def edit_models(self):
        """Processes that are running keep the models they started with."""
        self._edits += 1
        self.stack.models = self.stack.folder / f"models-{self._edits}.toml"
        self.stack.models.write_text(STEADY + CHANGING.format(3000 + self._edits))

    def records(self):
        """Publish, and come back at some moment while the consumers are at work."""
        self.feed.send(self.dose)
        time.sleep(self.rng.uniform(0, 0.4))

    def catch_up(self):
        """Wait for every model's checkpoints to hold everything published."""
        self.feed.flush()
        return self._finished(self.redis.url, "pasa", self.consumers)

    def check_count(self):
        """Once caught up, the checkpoints hold every record at every moment, and none twice."""
        store = Store(self.redis.url)
        for model in load_models(self.stack.models).values():
            if (read := _read(self._stored(store, model))) != self.feed.published:
                raise MiscountError(f"{read} records were counted of {self.feed.published}.")

    def _finished(self, url, namespace, consumers):
        store, models = Store(url, namespace), load_models(self.stack.models)

        def look():
            for consumer in consumers:
                assert consumer.alive, consumer.output[-3000:]
            found = {name: self._checkpoints(store, model) for name, model in models.items()}
            return all(found.values()) and found

        return wait_for(look, 300, "the consumers to catch up")

    def _checkpoints(self, store, model):
        statuses = read_statuses(store, model.fingerprint)
        beats = [status.heartbeat for status in statuses.values()]
        for beat in beats:
            if beat and beat.problem not in (None, "waiting"):
                raise MiscountError(beat.message)
        if len(beats) < self.feed.partitions or not all(b and b.lag == 0 for b in beats):
            return None
        found = self._stored(store, model)
        return len(found) == len(beats) and _read(found) >= self.feed.published and found

    def _stored(self, store, model):
        found = {k: Reader(store, model.fingerprint, k).read() for k in range(self.feed.partitions)}
        return [Checkpoint.open(model, k, s.place, s.parts) for k, s in found.items() if s]

    def check(self):
        """Compare, byte for byte, with a fresh consumer that nothing disturbs."""
        disturbed, name = self.catch_up(), f"undisturbed-{self.checks}"
        self.check_count()
        consumer = self.stack.consume("--redis", self._clean.url, "--namespace", name)
        undisturbed = self._finished(self._clean.url, name, [consumer])
        consumer.stop()
        for model, checkpoints in disturbed.items():
            if list(map(_content, checkpoints)) != list(map(_content, undisturbed[model])):
                raise MiscountError(f"The state of {model} differs from an undisturbed run's.")
        served = self.stack.wait_for_records("steady", self.feed.published)
        counts = served["n"], served["n"] + sum(served["skipped"].values())
        if counts != (self.feed.good, self.feed.published):
            raise MiscountError(f"{counts} were counted of {self.feed.good, self.feed.published}.")
        self.checks += 1


def _read(checkpoints):
    return sum(each.state.n + sum(each.state.skipped.values()) for each in checkpoints)


def _content(checkpoint):
    """All but the next offset, which may or may not have passed a last transaction marker."""
    return checkpoint.state.stored_parts(), msgspec.structs.replace(checkpoint.place, next_offset=0)
