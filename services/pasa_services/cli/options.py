"""Flags that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from pasa_core.errors import ModelError
from pasa_core.files import ReadOptions

Formula = Annotated[str, Argument(help="Such as 'late ~ carrier + log(distance)'.")]
Files = Annotated[
    list[str], Argument(help="CSV, TSV, JSON Lines or Parquet; gzip; globs; - for standard input.")
]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
Blocks = Annotated[int, Option(help="Blocks to deal the rows to.")]

Models = Annotated[Path, Option(envvar="PASA_MODELS", help="The models.toml file.")]
Kafka = Annotated[str, Option(envvar="PASA_KAFKA", help="Brokers, as HOST:PORT[,HOST:PORT].")]
Topic = Annotated[str, Option(envvar="PASA_TOPIC", help="The topic.")]
KafkaConfig = Annotated[
    Path | None,
    Option(envvar="PASA_KAFKA_CONFIG", help="A file of librdkafka properties, for SASL and TLS."),
]
Redis = Annotated[str, Option(envvar="PASA_REDIS", help="A redis:// or rediss:// URL.")]
Namespace = Annotated[str, Option(envvar="PASA_NAMESPACE", help="The prefix of the Redis keys.")]
LogJson = Annotated[bool, Option("--log-json", envvar="PASA_LOG_JSON", help="Log in JSON.")]


def model_settings(
    family: Annotated[
        str,
        Option(
            help="gaussian, binomial, poisson, quasibinomial, quasipoisson, gamma, "
            "inverse_gaussian, negative_binomial or tweedie."
        ),
    ] = "gaussian",
    link: Annotated[
        str | None, Option(help="identity, log, logit, probit, cloglog, inverse or sqrt.")
    ] = None,
    theta: Annotated[float | None, Option(help="θ of negative_binomial.")] = None,
    power: Annotated[float | None, Option(help="The power of tweedie.")] = None,
    weights: Annotated[str | None, Option(help="A column of prior weights, or of trials.")] = None,
    outcome_levels: Annotated[
        str | None, Option(help="A text outcome's values, as FAILURE,SUCCESS.")
    ] = None,
    bounds: Annotated[
        list[str] | None, Option(help="Skip rows outside COLUMN=LOW:HIGH. Repeatable.")
    ] = None,
    robust: Annotated[bool, Option("--robust", help="Robust (HC0) standard errors.")] = False,
    level: Annotated[float, Option(help="The intervals' confidence level.")] = 0.95,
    batch_size: Annotated[int, Option(help="Rows folded at once.")] = 8192,
    sample_size: Annotated[int, Option(help="Rows that each block keeps.")] = 8192,
) -> dict[str, Any]:
    return {
        **{"family": family, "link": link, "theta": theta, "power": power, "weights": weights},
        "outcome_levels": outcome_levels.split(",") if outcome_levels else (),
        "bounds": dict(map(_bound, bounds or [])),
        **{"robust": robust, "level": level, "batch_size": batch_size, "sample_size": sample_size},
    }


def _bound(text: str) -> tuple[str, list[float]]:
    name, _, limits = text.rpartition("=")
    try:
        low, high = limits.split(":")
        return name, [float(low or "-inf"), float(high or "inf")]
    except ValueError:
        raise ModelError(f"Cannot read --bounds {text}. Write it like hour=0:23.") from None


def read_options(
    format: Annotated[str | None, Option(help="csv, tsv, jsonl or parquet.")] = None,
    delimiter: Annotated[str | None, Option(help="Between fields: ',', ';', tab ...")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark: '.' or ','.")] = None,
    thousands: Annotated[str | None, Option(help="The thousands separator.")] = None,
    encoding: Annotated[str | None, Option(help="Such as utf-8 or cp1252.")] = None,
    skip_rows: Annotated[int | None, Option(help="Lines above the header.")] = None,
    columns: Annotated[str | None, Option(help="Names for a file with no header: a,b,c.")] = None,
    na: Annotated[list[str] | None, Option(help="Another mark for missing. Repeatable.")] = None,
    keep_na: Annotated[list[str] | None, Option(help="A mark such as NA that is a value.")] = None,
) -> ReadOptions:
    return ReadOptions(
        format=format,
        delimiter=delimiter,
        decimal=decimal,
        thousands=thousands,
        encoding=encoding,
        skip_rows=skip_rows,
        columns=columns.split(",") if columns else None,
        na=na or (),
        keep_na=keep_na or (),
    )


def with_flags(
    **groups: Callable[..., Any],
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Replace each named argument of a command by the flags of the function that builds it."""
    flags = {name: inspect.signature(build).parameters for name, build in groups.items()}

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**given: Any) -> None:
            built = {
                name: groups[name](**{flag: given.pop(flag) for flag in flags[name]})
                for name in groups
            }
            command(**given, **built)

        parameters = [
            flag.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for name, own in inspect.signature(command).parameters.items()
            for flag in (flags[name].values() if name in flags else [own])
        ]
        run.__annotations__ = {flag.name: flag.annotation for flag in parameters}
        run.__dict__["__signature__"] = inspect.Signature(parameters)
        return run

    return decorate
