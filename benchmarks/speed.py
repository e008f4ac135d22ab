"""`make bench`: every timing, or those named, as Markdown. It needs Linux, Java and Maven."""

import argparse
import platform
import re
from importlib.metadata import version
from pathlib import Path

from benchmarks import (
    changing,
    consuming,
    growth,
    in_memory,
    latency,
    messages,
    selecting,
    whole_command,
)
from pasa_core.fitting.workers import core_count

PARTS = {
    part.__name__: part
    for part in (
        *(in_memory.logistic, in_memory.counts_and_sizes, in_memory.linear, in_memory.discrete),
        *(in_memory.categorical, in_memory.clustered, whole_command.files),
        *(consuming.stream, growth.rows, growth.consumers, growth.refresh, latency.latency),
        *(changing.catch_up, changing.traffic),
        *(messages.messages, selecting.selection),
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown: {', '.join(unknown)}. Choose from {', '.join(PARTS)}")
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    packages = (
        "numpy",
        "polars",
        "scikit-learn",
        "glum",
        "statsmodels",
        "polars-ds",
        "pyfixest",
        "river",
        "confluent-kafka",
    )
    print(f"{core_count()} cores of {processor[1] if processor else platform.machine()}")
    print(
        f"Python {platform.python_version()}, " + ", ".join(f"{p} {version(p)}" for p in packages)
    )
    for name in parts:
        print(f"\n## {name}\n", flush=True)
        PARTS[name]()


if __name__ == "__main__":
    main()
