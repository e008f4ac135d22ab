"""Flags that several commands share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from pasa_core.files import ReadOptions
from pasa_core.model.settings import SETTINGS, ModelSettings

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


def _model_flag(name: str, value_type: Any) -> inspect.Parameter:
    """The flag of one setting. It is None unless it is given, so that the model can tell."""
    declared = SETTINGS[name]
    form = declared.flag
    help_text = declared.help.replace("`", "")
    if form is not None:
        value_type = list[str] if form.repeatable else str
        if form.repeatable:
            help_text += " Repeatable."
    if declared.default_help or declared.default:
        help_text += f"  [default: {declared.default_help or declared.default}]"
    flag = flag_name(name)
    if declared.default is True:
        flag += f"/--no-{flag.removeprefix('--')}"
    placeholder = None if form is None else form.placeholder
    option = Option(flag, help=help_text, metavar=placeholder, rich_help_panel=declared.group)
    annotation = Annotated[value_type | None, option]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def flag_name(setting: str) -> str:
    return "--" + setting.replace("_", "-")


def model_settings(**flags: Any) -> dict[str, Any]:
    """The settings that were given as flags, as keywords for `Model`."""
    settings: dict[str, Any] = {}
    for name, value in flags.items():
        if value is not None:
            form = SETTINGS[name].flag
            settings[name] = value if form is None else form.read(value)
    if "anchor" in settings:
        from pasa_core import Result

        settings["anchor"] = Result.load(Path(settings["anchor"])).predictor
    return settings


# `with_flags` reads the signature, so this gives a command a flag for each declared setting.
vars(model_settings)["__signature__"] = inspect.Signature(
    [_model_flag(each.name, each.type) for each in fields(ModelSettings) if each.name != "formula"]
)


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
