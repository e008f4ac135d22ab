"""Flags that several commands share."""

import csv
import functools
import inspect
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from pasa_core.errors import ModelError
from pasa_core.files import ReadOptions

Formula = Annotated[str, Argument(help="Such as 'late ~ carrier + log(distance)'.")]
FILES = Argument(help="CSV, TSV, JSON Lines or Parquet; gzip; globs; - for standard input.")
Files = Annotated[list[str], FILES]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
Exponentiate = Annotated[
    bool, Option("--exponentiate", help="Print exp(coefficient): odds or rate ratios.")
]
Blocks = Annotated[int, Option(help="Blocks to deal the rows to.")]

Models = Annotated[Path, Option(envvar="PASA_MODELS", help="The models.toml file.")]
Kafka = Annotated[str, Option(envvar="PASA_KAFKA", help="Brokers, as HOST:PORT[,HOST:PORT].")]
Topic = Annotated[str, Option(envvar="PASA_TOPIC", help="The topic.")]
KafkaConfig = Annotated[
    Path | None,
    Option(envvar="PASA_KAFKA_CONFIG", help="A file of librdkafka properties, for SASL and TLS."),
]
SchemaRegistry = Annotated[
    str | None,
    Option(envvar="PASA_SCHEMA_REGISTRY", help="Its URL, for Avro, Protobuf and JSON Schema."),
]
SkipExpired = Annotated[
    bool, Option("--skip-expired", envvar="PASA_SKIP_EXPIRED", help="Go on past expired offsets.")
]
REDIS = Option(envvar="PASA_REDIS", help="A URL: redis[s]://, redis[s]+sentinel:// or +cluster://.")
Redis = Annotated[str, REDIS]
Token = Annotated[str | None, Option(envvar="PASA_TOKEN", help="Require this bearer token.")]
Namespace = Annotated[str, Option(envvar="PASA_NAMESPACE", help="The prefix of the Redis keys.")]
LogJson = Annotated[bool, Option("--log-json", envvar="PASA_LOG_JSON", help="Log in JSON.")]


def _choices(key: str) -> str:
    """The families load NumPy, so they are listed only when a command's help is asked for."""
    if "--help" not in sys.argv[2:]:
        return f"The {key}."
    from pasa_core.glm.families import FAMILIES, LINKS

    return f"One of {', '.join(FAMILIES if key == 'family' else LINKS)}."


def model_settings(
    family: Annotated[str, Option(help=_choices("family"))] = "gaussian",
    link: Annotated[str | None, Option(help=_choices("link"))] = None,
    theta: Annotated[
        float | None, Option(help="θ of negative_binomial. A file can do without.")
    ] = None,
    power: Annotated[float | None, Option(help="The power of tweedie.")] = None,
    weights: Annotated[
        str | None, Option(help="Prior weights or trials: a column, or I(...).")
    ] = None,
    outcome_levels: Annotated[
        str | None, Option(help="A text outcome's values, as FAILURE,SUCCESS.")
    ] = None,
    categorical: Annotated[
        list[str] | None, Option(help="A column that is categorical without C(). Repeatable.")
    ] = None,
    level_order: Annotated[
        list[str] | None, Option(help="Levels that come first, as COLUMN=A,B,C. Repeatable.")
    ] = None,
    bounds: Annotated[
        list[str] | None, Option(help="Skip rows outside COLUMN=LOW:HIGH. Repeatable.")
    ] = None,
    robust: Annotated[bool, Option("--robust", help="Robust (HC0) standard errors.")] = False,
    level: Annotated[float, Option(help="The intervals' confidence level.")] = 0.95,
    anytime_n: Annotated[
        int, Option(help="Rows near which anytime-valid intervals are tightest.")
    ] = 100_000,
    estimator: Annotated[str, Option(help="corrected, or paper as published.")] = "corrected",
    batch_size: Annotated[int, Option(help="Rows folded at once.")] = 8192,
    sample_size: Annotated[int, Option(help="Rows that each block keeps.")] = 8192,
    anchor: Annotated[Path | None, Option(help="A saved result to start from.")] = None,
    where: Annotated[
        str | None, Option(help="Keep the rows that pass a test: \"kind == 'a'\".")
    ] = None,
    cluster: Annotated[
        str | None, Option(help="Cluster standard errors by a field, or by such as 'date(ts)'.")
    ] = None,
    max_clusters: Annotated[int, Option(help="Clusters that one pass keeps apart.")] = 1024,
    time: Annotated[str | None, Option(help="The field with each row's time.")] = None,
    timezone: Annotated[
        str | None,
        Option(help="Such as America/New_York. By default a typed column's own, or else UTC."),
    ] = None,
    time_unit: Annotated[
        str | None, Option(help="Of times given as numbers: s, ms, us, ns, d or excel.")
    ] = None,
    date_order: Annotated[
        str | None, Option(help="Of dates such as 03/04/2026: dmy, mdy or ymd.")
    ] = None,
    since: Annotated[str | None, Option(help="Keep the rows from this time on.")] = None,
    window: Annotated[str | None, Option(help="Fit only the last 28d, 12h, 10m ...")] = None,
    step: Annotated[str | None, Option(help="By how much the window moves, such as 1d.")] = None,
    effects: Annotated[
        list[str] | None, Option(help="Report this variable's lift or slope. Repeatable.")
    ] = None,
    unique: Annotated[
        str | None, Option(help="The field with a record's id. Copies are skipped.")
    ] = None,
    unique_within: Annotated[
        int | None,
        Option(help="How many ids back a copy is found: 100,000, or 10 million in a file."),
    ] = None,
) -> dict[str, Any]:
    """A flag for each key of models.toml. A new key needs only its argument here."""
    given = {key: value for key, value in locals().items() if value is not None}
    return {key: _READERS[key](value) if key in _READERS else value for key, value in given.items()}


def _names(text: str) -> list[str]:
    """Read as a line of CSV, so that a name in double quotes may hold a comma."""
    return next(csv.reader([text.replace("\n", " ").replace("\r", " ")], skipinitialspace=True))


def _order(text: str) -> tuple[str, list[str]]:
    name, _, levels = text.partition("=")
    if not (name and levels):
        raise ModelError(f"Cannot read --level-order {text}. Write it like size=S,M,L.")
    return name, _names(levels)


def _saved_predictor(path: Path) -> object:
    from pasa_core import Result

    return Result.load(path).predictor


def _bound(text: str) -> tuple[str, list[float]]:
    name, _, limits = text.rpartition("=")
    try:
        low, high = limits.split(":")
        return name, [float(low or "-inf"), float(high or "inf")]
    except ValueError:
        raise ModelError(f"Cannot read --bounds {text}. Write it like hour=0:23.") from None


def _by_column(flag: str, given: Iterable[tuple[str, object]]) -> dict[str, object]:
    settings: dict[str, object] = {}
    for column, value in given:
        if settings.setdefault(column, value) != value:
            raise ModelError(f"{flag} was given more than once for {column}. Join them into one.")
    return settings


# For the keys whose flag is spelled otherwise than their value.
_READERS: dict[str, Callable[[Any], object]] = {
    "outcome_levels": _names,
    "level_order": lambda texts: _by_column("--level-order", map(_order, texts)),
    "bounds": lambda texts: _by_column("--bounds", map(_bound, texts)),
    "anchor": _saved_predictor,
}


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
    quotes: Annotated[str | None, Option(help="In CSV: doubled, backslash or none.")] = None,
    sheet: Annotated[str | None, Option(help="In a workbook: a name, or a number from 1.")] = None,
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
        quotes=quotes,
        sheet=sheet,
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
