"""The fault harness at length: 210 faults and over 5 million records, on real Kafka and Redis."""

import argparse
import sys
import time
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.faults import schedule
from tests.faults.harness import Harness
from tests.support.servers import LocalKafka


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the logs")
    args, started = parser.parse_args(), time.monotonic()

    def report(fault: object) -> None:
        print(f"{time.monotonic() - started:6.0f} s  {fault.__name__}", file=sys.stderr)

    with TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        broker = LocalKafka(folder / "kafka").start()
        try:
            with closing(Harness(folder, broker, args.seed, records_per_fault=24_000)) as harness:
                harness.start(before_the_servers=True)
                schedule.run(harness, args.rounds, report=report)
                fenced = sum(p.output.count("fenced") for p in harness.stack.processes)
        finally:
            broker.kill()
    print(
        f"{args.rounds * len(schedule.FAULTS)} faults, {harness.feed.published:,} records, "
        f"{harness.feed.partitions} partitions at the end, {fenced} fenced writes, "
        f"{(time.monotonic() - started) / 60:.0f} minutes. In all {harness.checks} comparisons the "
        "state was identical to an undisturbed run's."
    )


if __name__ == "__main__":
    main()
