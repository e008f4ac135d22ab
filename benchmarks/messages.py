"""Every form of message on real Kafka: one consumer's rate as a share of a loop that only reads.

python -m benchmarks.messages [FORM...] [--records N]
"""

import argparse
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from itertools import cycle, islice

import numpy as np

from benchmarks.consuming import Rate, ours, plain
from benchmarks.events import FORMS, Form, variants
from benchmarks.live import filled_topic, servers
from benchmarks.replicate import print_table
from pasa_core import Model
from pasa_services.consumer.loop import quieten_collector
from pasa_services.records.registry import Registry
from tests.support.registry import FakeRegistry
from tests.support.stack import Stack

_RECORDS = 1_000_000
_DISTINCT = 10_000  # Each partition repeats them.
_ROUNDS = 5


def _publish(stack: Stack, values: list[bytes | None], count: int) -> None:
    producer = stack.producer(**{"delivery.report.only.error": True, "linger.ms": 50})
    for partition in range(8):
        for value in islice(cycle(values), count // 8):
            producer.produce(stack.topic, value, None, partition)
            if len(producer) > 50_000:
                producer.flush()
    producer.flush()


def _measure(
    form: Form, records: int, new_topic: Callable[[], Stack], server: FakeRegistry
) -> list[str]:
    count, topics = records // form.records // 8 * 8, []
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

    def shares(runs: Sequence[Rate]) -> str:
        wall, processor = np.median(np.divide(runs, bare), axis=0)
        return f"{wall:.0%} ({processor:.0%})"

    size = np.mean(list(map(len, made["clean"])))
    return [f"{size:,.0f}", f"{form.target:.0%}", *map(shares, (clean, *others))]


def messages(names: Sequence[str] = tuple(FORMS), records: int = _RECORDS) -> None:
    quieten_collector()  # for every loop alike
    print("Shares of a bare read's rate by the clock and, in brackets, by processor time.\n")
    with servers() as running, closing(FakeRegistry()) as server:
        new_topic = partial(filled_topic, *running, [])
        print_table(
            ["form", "bytes", "target", "clean", "1% bad", "two versions"],
            ([name, *_measure(FORMS[name], records, new_topic, server)] for name in names),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("forms", nargs="*", help=", ".join(FORMS))
    parser.add_argument("--records", type=int, default=_RECORDS)
    given = parser.parse_args()
    messages(given.forms or tuple(FORMS), given.records)
