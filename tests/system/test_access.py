"""Logins, TLS and Schema Registry, with no secret in any log or reply."""

import json
from contextlib import closing
from decimal import Decimal

from tests.support.aws import use_only_these_keys
from tests.support.needs import program
from tests.support.processes import free_port, run_pasa, wait_for
from tests.support.registry import FakeRegistry, avro_body, framed
from tests.support.servers import SASL_PASSWORD, SASL_USER, RedisServer, self_signed
from tests.support.stack import Stack, get

MODELS = '[models.m]\nformula = "y ~ x"'
LOGIN = f"security.protocol=SASL_PLAINTEXT\nsasl.mechanism=PLAIN\nsasl.username={SASL_USER}\n"


def tls_redis(folder):
    """A server with a password, and its rediss:// URL."""
    (key, certificate), port = self_signed(folder), free_port()
    tls = ["--tls-port", port, "--tls-key-file", key, "--tls-cert-file", certificate]
    tls += ["--tls-auth-clients", "no"]
    server = RedisServer(folder / "redis", *tls, "--requirepass", "open@sesame")
    return server, f"rediss://:open%40sesame@127.0.0.1:{port}/0?ssl_ca_certs={certificate}"


def test_sasl_and_rediss(tmp_path, local_kafka):
    redis, url = tls_redis(tmp_path)
    with closing(Stack(tmp_path, local_kafka.address, url)) as stack, closing(redis):
        stack.models.write_text(MODELS)
        (tmp_path / "data.csv").write_text("y,x\n1,1\n2,3\n4,4\n")
        (tmp_path / "right").write_text(f"{LOGIN}sasl.password={SASL_PASSWORD}")
        (tmp_path / "wrong").write_text(f"{LOGIN}sasl.password=not-the-password")
        broker = ["--kafka", f"127.0.0.1:{local_kafka.sasl_port}", "--kafka-config"]
        run_pasa(
            "produce",
            tmp_path / "data.csv",
            "--topic",
            stack.topic,
            *broker,
            tmp_path / "right",
            check=True,
        )

        refused = stack.consume(*broker, tmp_path / "wrong", "--redis", url.replace("open", "shut"))
        stack.consume(*broker, tmp_path / "right", "--log-json")
        stack.serve()
        shown = json.dumps(stack.wait_for_records("m", 3)) + get(f"{stack.api}/metrics")
        wait_for(
            lambda: (
                "SASL authentication error" in refused.output
                and "Redis is unavailable" in refused.output
            )
        )
        assert all("message" in json.loads(line) for line in stack.processes[1].output.splitlines())
        shown += "".join(process.output for process in stack.processes)
        assert not [
            secret for secret in (SASL_PASSWORD, "not-the-password", "sesame") if secret in shown
        ]


def test_every_command_logs_in_to_a_stand_in_for_msk(
    tmp_path, local_kafka, redis_server, monkeypatch
):
    """The broker checks AWS's signature in each token, with scripts/IamStandIn.java."""
    program("javac")
    iam = tmp_path / "iam"
    iam.write_text("sasl.mechanism=AWS_MSK_IAM\nsecurity.protocol=SASL_PLAINTEXT\n")
    broker = ["--kafka", f"127.0.0.1:{local_kafka.sasl_port}", "--kafka-config", iam]
    use_only_these_keys(monkeypatch, tmp_path, SASL_USER, SASL_PASSWORD)
    monkeypatch.setenv("AWS_REGION", "eu-west-1")
    with closing(Stack(tmp_path, local_kafka.address, redis_server.url)) as stack:
        stack.models.write_text(MODELS)
        (tmp_path / "data.csv").write_text("y,x\n1,1\n2,3\n4,4\n")
        refused = stack.consume(*broker, env={"AWS_SECRET_ACCESS_KEY": "another"})
        topic = [*broker, "--topic", stack.topic]
        run_pasa("produce", tmp_path / "data.csv", *topic, check=True)
        wait_for(lambda: "Kafka refuses the login" in refused.output)
        accepted = stack.consume(*broker)
        stack.serve()
        assert json.loads(run_pasa("fit", "y ~ x", *topic, "--json", check=True).stdout)["n"] == 3
        assert stack.wait_for_records("m", 3)["n"] == 3
        assert accepted.stop() == 0
        assert SASL_PASSWORD not in accepted.output


def test_a_registry_that_is_down_and_then_lags_skips_nothing(stack):
    stack.models.write_text(MODELS)
    stack.create_topic(1)
    avro = [framed(1, avro_body({"y": 2.0 * i, "x": Decimal(i), "g": ""})) for i in range(20)]
    stack.publish([{"y": 0, "x": 0}, *avro, None, framed(2, b'{"y": 2, "x": 1}')])
    with closing(FakeRegistry()) as registry:
        registry.down = True
        registry.lacking = {2}
        with stack.properties.open("a") as properties:
            properties.write("schema.registry.wait.for.schema.seconds=600\n")
        stack.consume("--schema-registry", registry.url)
        stack.serve()
        stack.wait_for_warning("m", "Schema Registry is unavailable")
        registry.down = False
        stack.wait_for_warning("m", "does not have the schema 2")
        stack.wait_for_records("m", 22)
        registry.lacking.clear()
        result = stack.wait_for_records("m", 23)
    assert (result["n"], result["skipped"]) == (22, {"tombstone": 1})
    assert round(result["coefficients"][1]["estimate"], 9) == 2


def test_a_fit_waits_for_a_missing_schema_and_then_goes_on(stack):
    stack.create_topic(1)
    avro = [framed(1, avro_body({"y": i % 3, "x": Decimal(i), "g": ""})) for i in range(20)]
    stack.publish([framed(9, b"junk"), *avro])
    stack.properties.write_text("schema.registry.wait.for.schema.seconds=0.5\n")
    with closing(FakeRegistry()) as registry:
        topic = ["--kafka", stack.kafka, "--topic", stack.topic, "--kafka-config", stack.properties]
        fit = run_pasa("fit", "y ~ x", *topic, "--schema-registry", registry.url, "--json")
    result = json.loads(fit.stdout)
    assert (result["n"], result["skipped"]) == (20, {"unknown_schema": 1})
