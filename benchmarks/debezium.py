"""Check change data capture against the real thing, with inserts, updates and a killed Connect.

    python -m benchmarks.debezium

It needs Linux, Java 17, Maven, PostgreSQL and the test extra. One table goes out in four forms.
Each model is held to statsmodels' fit of the rows as first inserted, which PostgreSQL gives.
"""

import re
import sys
from contextlib import ExitStack, closing
from io import StringIO

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient

from benchmarks.debezium_servers import Apicurio, Connect, Postgres, fetch_jars
from benchmarks.live import servers
from benchmarks.replicate import print_table
from pasa_services.records.registry import WAIT_SETTING, Registry
from tests.support import protobufs
from tests.support.meanings import field
from tests.support.registry import framed
from tests.support.stack import Stack

_TABLE = """
    CREATE TABLE orders (
        id serial PRIMARY KEY, y float8, x float8 DEFAULT 5, price numeric(8, 2), ratio numeric,
        shop text, seen timestamp, paid timestamptz, day date
    );
    CREATE TABLE first_inserted (LIKE orders)"""
_INSERT = """
    WITH new AS (
        INSERT INTO orders (y, x, price, ratio, shop, seen, paid, day)
        SELECT 3 * x + random(), CASE WHEN i % 10 > 0 THEN x END, 900 * random() - 100,
            round(random()::numeric, i % 7), (ARRAY['Zürich', '東京', 'a "b"'])[1 + i % 3],
            '2026-03-01'::timestamp + random() * interval '9 days',
            '2026-03-01'::timestamptz + random() * interval '9 days',
            '2026-03-01'::date + (90 * random())::int
        FROM (SELECT i, random() AS x FROM generate_series(1, {}) i) AS drawn RETURNING *
    ) INSERT INTO first_inserted SELECT * FROM new"""
_CHANGES = """
    UPDATE orders SET y = y + 9 * x WHERE id <= 300;
    DELETE FROM orders WHERE id BETWEEN 301 AND 320;
    UPDATE orders SET id = -id WHERE id BETWEEN 321 AND 330"""
_CHANGE_EVENTS = 300 + 20 + 2 * 10
_REFERENCE = """
    SELECT y, x, price, ratio, shop, extract(hour FROM seen) AS seen,
        extract(hour FROM paid AT TIME ZONE 'UTC') AS paid, extract(month FROM day) AS day
    FROM first_inserted"""
_MODELS = '[models.once]\nformula = "{0}"\nunique = "id"\n[models.every]\nformula = "{0}"\n'
_ROWS = 4000
# This version of Apicurio's converter cannot be kept from sending a column's default for a NULL.
_SENDS_DEFAULTS = "avro"


def _formula(form: str) -> str:
    """Only a schema can say that a number counts days."""
    times = "hour(seen) + hour(paid)" + " + month(day)" * (form in ("with_schema", "avro"))
    return f"y ~ C(shop) + x + price + ratio + {times}"


def _connectors(postgres: Postgres, registry: Apicurio) -> dict[str, dict[str, object]]:
    """With the settings that docs/reference/records.md asks for."""
    json = {
        "value.converter": "org.apache.kafka.connect.json.JsonConverter",
        "value.converter.replace.null.with.default": "false",
    }
    bare = json | {"value.converter.schemas.enable": "false", "decimal.handling.mode": "double"}
    forms = {
        "with_schema": json,
        "without_schema": bare,
        "flattened": bare
        | {
            "transforms": "unwrap",
            "transforms.unwrap.type": "io.debezium.transforms.ExtractNewRecordState",
            "transforms.unwrap.add.fields": "op",
            "transforms.unwrap.replace.null.with.default": "false",
            "transforms.unwrap.delete.tombstone.handling.mode": "rewrite",
        },
        "avro": {
            "value.converter": "io.apicurio.registry.utils.converter.AvroConverter",
            "value.converter.apicurio.registry.url": registry.own_url,
            "value.converter.apicurio.registry.auto-register": "true",
            "value.converter.apicurio.registry.as-confluent": "true",
            "value.converter.apicurio.registry.use-id": "contentId",
            "value.converter.apicurio.registry.headers.enabled": "false",
            "schema.name.adjustment.mode": "avro",
        },
    }
    common = {
        "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
        "database.hostname": "127.0.0.1",
        "database.port": postgres.port,
        "database.user": "postgres",
        "database.password": "unused",
        "database.dbname": "postgres",
        "plugin.name": "pgoutput",
        "table.include.list": "public.orders",
    }
    names = ("name", "topic.prefix", "slot.name", "publication.name")
    return {name: common | dict.fromkeys(names, name) | own for name, own in forms.items()}


def _drive(postgres: Postgres, connect: Connect, stacks: dict[str, Stack]) -> None:
    def wait_for_rows(count: int) -> None:
        for form, stack in stacks.items():
            usable = count if form == _SENDS_DEFAULTS else count - count // 10  # or x is NULL
            stack.wait_until("once", lambda r, usable=usable: r["n"] >= usable)

    wait_for_rows(1000)  # the snapshot
    postgres.run(_INSERT.format(500))
    wait_for_rows(1500)
    connect.process.stop()
    connect.start()
    postgres.run(_INSERT.format(2000))
    wait_for_rows(3500)
    connect.process.kill()
    postgres.run(_CHANGES)
    postgres.run(_INSERT.format(500))
    connect.start()
    wait_for_rows(_ROWS)


def _compare(form: str, stack: Stack, rows: pd.DataFrame) -> list[object]:
    once, rows = stack.model("once"), rows.fillna({"x": 5}) if form == _SENDS_DEFAULTS else rows
    every = stack.wait_for_records("every", once["n"] + sum(once["skipped"].values()))
    reference = smf.ols(re.sub(r"(?:hour|month)\((\w+)\)", r"\1", _formula(form)), rows).fit()
    ours = np.array([(c["estimate"], c["std_error"]) for c in once["coefficients"]])
    worst = abs((ours.T - [reference.params, reference.bse]) / reference.bse.to_numpy()).max()
    copies, changes = (once["skipped"].get(reason, 0) for reason in ("duplicate", "change_event"))
    is_right = (
        (once["n"], every["n"], changes) == (reference.nobs, once["n"] + copies, _CHANGE_EVENTS)
        and copies > 0
        and worst < 1e-6
        and any("as first inserted" in warning for warning in once["warnings"])
    )
    verdict = "right" if is_right else f"WRONG: {once['skipped']}"
    return [form, once["n"], every["n"], changes, f"{worst:.0e}", verdict]


def _other_formats(registry: Apicurio) -> list[object]:
    """Protobuf as Python's serializer registers it and as Java's does, and JSON Schema."""
    client = SchemaRegistryClient({"url": registry.url})
    kind = protobufs.classes([protobufs.message("Order", "double y")])("Order")
    text = Schema('syntax = "proto3"; message Order { double y = 1; }', "PROTOBUF")
    json = Schema('{"$schema": "http://json-schema.org/draft-07/schema#"}', "JSON")
    messages = [
        protobufs.serializer(registry, kind)(kind(y=1.5)),
        framed(client.register_schema("text", text), b"\0" + kind(y=2.5).SerializeToString()),
        framed(client.register_schema("json", json), b'{"y": 3.5}'),
        framed(99_999, b"junk"),
    ]
    found = field("y", messages, Registry({"url": registry.url, WAIT_SETTING: "0"}, "orders"))
    is_right = found == ["1.5", "2.5", "3.5", "unknown_schema"]
    return ["Protobuf, JSON Schema", *[""] * 4, "right" if is_right else f"WRONG: {found}"]


def main() -> None:
    libs = fetch_jars()
    with servers() as (folder, broker, redis), ExitStack() as cleanup:
        postgres = cleanup.enter_context(closing(Postgres()))
        registry = cleanup.enter_context(closing(Apicurio(libs, folder)))
        postgres.run(_TABLE)
        postgres.run(_INSERT.format(1000))
        connectors, stacks = _connectors(postgres, registry), {}
        for name in connectors:
            (folder / name).mkdir()
            stack = cleanup.enter_context(closing(Stack(folder / name, broker.address, redis.url)))
            stacks[name], stack.topic = stack, f"{name}.public.orders"
            stack.properties.write_text("")
            stack.models.write_text(_MODELS.format(_formula(name)))
            stack.create_topic(3)
            stack.consume("--namespace", name, "--schema-registry", registry.url)
            stack.serve("--namespace", name)
        connect = Connect(libs, folder, broker.address, list(connectors.values()))
        cleanup.enter_context(closing(connect))
        try:
            _drive(postgres, connect, stacks)
        except TimeoutError:
            print(*re.findall(r".*(?:ERROR|Caused by).*", connect.process.output), sep="\n")
            raise
        rows = pd.read_csv(StringIO(postgres.run(_REFERENCE)))
        table = [_compare(name, stack, rows) for name, stack in stacks.items()]
        table.append(_other_formats(registry))
    header = ["form", "n with unique", "n without", "change events", "distance in errors", ""]
    print_table(header, table)
    sys.exit(any(row[-1] != "right" for row in table))


if __name__ == "__main__":
    main()
