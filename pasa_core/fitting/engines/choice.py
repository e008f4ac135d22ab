"""Which engine a frame belongs to. Its library is imported only when it is met."""

from typing import Any

from pasa_core.files import ReadOptions
from pasa_core.files.typed.python_values import library_of
from pasa_core.fitting.engines.engine import Engine


def engine_of(data: Any, options: ReadOptions) -> Engine | None:
    library = library_of(data)
    if library == "pyspark" and hasattr(type(data), "to_spark"):  # the pandas API on Spark
        return engine_of(data.to_spark(), options)
    if library == "pyspark" and hasattr(type(data), "mapInArrow"):
        from pasa_core.fitting.engines.spark import Spark

        return Spark(data, options)
    if library == "dask" and hasattr(data, "map_partitions") and getattr(data, "ndim", 0) == 2:
        from pasa_core.fitting.engines.dask import Dask

        return Dask(data, options)
    return None
