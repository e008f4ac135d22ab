"""The second fetcher, which exists only while some partition has lanes to catch up."""

from collections.abc import Mapping

from pasa_services.consumer.partition import Partition
from pasa_services.consumer.source import Delivery, Fetcher, Source


class RearFetcher:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._fetcher: Fetcher | None = None
        self._reading: set[int] = set()

    @property
    def busy(self) -> bool:
        return bool(self._reading)

    def start(self, partition: Partition) -> None:
        """After each `Partition.open`."""
        if (offset := partition.rear.start) is not None:
            self._fetcher = self._fetcher or self._source.second_fetcher()
            self._reading.add(partition.number)
            self._fetcher.seek(partition.number, offset)

    def poll(self, partitions: Mapping[int, Partition]) -> dict[int, Delivery]:
        """It first lets go of the partitions that need it no longer."""
        if self._fetcher is None:
            return {}
        wanted = {k for k, each in partitions.items() if each.reading and each.rear.running}
        for number in self._reading - wanted:
            self._fetcher.pause(number)
        self._reading &= wanted
        if not self._reading:
            self.close()
            return {}
        return {k: found for k, found in self._fetcher.poll().items() if k in self._reading}

    def close(self) -> None:
        if self._fetcher is not None:
            self._fetcher.close()
        self._fetcher, self._reading = None, set()
