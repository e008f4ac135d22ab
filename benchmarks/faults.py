"""The fault harness at length, on real Kafka and Redis.

Each round has a topic and a seed of its own, and ends in a comparison with an undisturbed run.
Rounds take turns at a lone Redis, Sentinel and Cluster, at one broker and three, and at both group
protocols. A model is added during a third of the faults, and in time during every kind.
"""

import argparse
import shutil
import sys
import time
from collections import Counter
from contextlib import closing
from itertools import count
from pathlib import Path
from tempfile import mkdtemp

from tests.faults import schedule
from tests.faults.harness import Harness
from tests.support.redis_groups import Cluster, WithSentinel
from tests.support.servers import LocalKafka, RedisServer, ThreeBrokers

ARRANGEMENTS = [
    (RedisServer, LocalKafka),
    (WithSentinel, LocalKafka),
    (Cluster, ThreeBrokers),
]


def one_round(folder: Path, seed: int) -> Counter[str]:
    redis, brokers = ARRANGEMENTS[seed % 3]
    protocol, broker = ("classic", "consumer")[seed % 2], brokers(folder / "kafka")
    print(f"Seed {seed}: {redis.__name__}, {brokers.__name__}, {protocol}", file=sys.stderr)
    try:
        harness = Harness(folder, broker.start(), seed, 16_000, redis=redis, protocol=protocol)
        with closing(harness):
            harness.start()
            faults = schedule.faults_of(harness)
            adding = faults[seed // 3 % 3 :: 3]
            schedule.run(harness, faults, adding, lambda f: print(" ", f.__name__, file=sys.stderr))
    finally:
        broker.kill()
    return Counter(
        {
            "faults": len(faults),
            f"under the {protocol} protocol": len(faults),
            "with a model added": len(adding),
            "records": harness.feed.published,
            "fenced writes": sum(p.output.count("fenced") for p in harness.stack.processes),
            "comparisons, all identical": harness.checks,
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=1000, help="at least so many")
    parser.add_argument("--seed", type=int, default=0, help="that of the first round")
    args, started, totals = parser.parse_args(), time.monotonic(), Counter[str]()
    for seed in count(args.seed):
        folder = Path(mkdtemp(prefix="pasa-faults-"))
        try:
            totals += one_round(folder, seed)
        except Exception as error:
            error.add_note(f"The logs of seed {seed} are in {folder}.")
            raise
        shutil.rmtree(folder)
        figures = "; ".join(f"{number:,} {what}" for what, number in totals.items())
        print(f"{(time.monotonic() - started) / 60:.0f} minutes: {figures}", flush=True)
        if totals["faults"] >= args.faults:
            return


if __name__ == "__main__":
    main()
