"""Every form of message on real Kafka: one consumer's rate as a share of a loop that only reads.

python -m benchmarks.messages [FORM...]
"""

import statistics
import sys
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from itertools import cycle, islice

from benchmarks.consuming import Rate, ours, plain
from benchmarks.events import FORMS, Form, variants
from benchmarks.live import filled_topic, servers
from benchmarks.replicate import print_table
from pasa_core import Model
from pasa_services.consumer.service import quieten_collector
from pasa_services.records.registry import Registry
from tests.support.registry import FakeRegistry
from tests.support.stack import Stack

_RECORDS = 1_000_000
_DISTINCT = 25_000  # Each partition repeats them.
_ROUNDS = 3


def _publish(stack: Stack, values: list[bytes | None], count: int) -> None:
    producer = stack.producer(**{"delivery.report.only.error": True, "linger.ms": 50})
    for partition in range(8):
        for value in islice(cycle(values), count // 8):
            producer.produce(stack.topic, value, None, partition)
            if len(producer) > 50_000:
                producer.flush()
    producer.flush()


def _measure(form: Form, new_topic: Callable[[], Stack], server: FakeRegistry) -> list[str]:
    count, topics = _RECORDS // form.records, []
    made = variants(form, server, _DISTINCT // form.records)
    for values in made.values():
        topics.append(stack := new_topic())
        _publish(stack, values, count)
    models, registry = {"m": Model(form.formula, "binomial")}, Registry({"url": server.url}, "")
    tools = [partial(plain, topics[0], len, count)]
    tools += [partial(ours, stack, models, count, registry) for stack in topics]
    bare, clean, *others = zip(*([work() for work in tools] for _ in range(_ROUNDS)), strict=True)
    for stack in topics:
        stack.admin.delete_topics([stack.topic])[stack.topic].result()

    def share(runs: Sequence[Rate], clock: str = "wall") -> str:
        pairs = zip(runs, bare, strict=True)
        return f"{statistics.median(getattr(a, clock) / getattr(b, clock) for a, b in pairs):.0%}"

    rates = (statistics.median(run.wall for run in runs) * form.records for runs in (bare, clean))
    return [
        f"{statistics.mean(map(len, made['clean'])):,.0f}",
        *(f"{round(rate, -3):,.0f}" for rate in rates),
        f"{form.target:.0%}",
        *map(share, (clean, *others)),
        share(clean, "processor"),
    ]


def messages(names: Sequence[str] = tuple(FORMS)) -> None:
    quieten_collector()  # for every loop alike
    with servers() as running, closing(FakeRegistry()) as server:
        new_topic = partial(filled_topic, *running, [])
        header = ["form", "bytes", "a bare read", "PASA", "target", "share", "1% bad"]
        print_table(
            [*header, "two versions", "by processor time"],
            ([name, *_measure(FORMS[name], new_topic, server)] for name in names),
        )


if __name__ == "__main__":
    messages(sys.argv[1:] or tuple(FORMS))
