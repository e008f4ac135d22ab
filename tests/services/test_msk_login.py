"""The settings and the tokens of Amazon MSK's IAM login. No client is made, so nothing is sent."""

import base64
import sys
import time
from urllib.parse import parse_qs, urlsplit

import pytest

from pasa_services.errors import SettingsError, UnavailableError
from pasa_services.kafka_settings import KafkaSettings
from tests.support.aws import use_only_these_keys

LOOPBACK = "127.0.0.1:9"


@pytest.fixture(autouse=True)
def dummy_keys(monkeypatch, tmp_path):
    use_only_these_keys(monkeypatch, tmp_path, "first-key", "dummy")


def config(servers=LOOPBACK, region="eu-west-1"):
    """What librdkafka would be given."""
    properties = {"sasl.mechanisms": "AWS_MSK_IAM"} | ({"aws.region": region} if region else {})
    return KafkaSettings(servers, "events", properties).client(dict)


def key_and_region(token):
    url = base64.urlsafe_b64decode(token + "==").decode()
    key, _, region, *_ = parse_qs(urlsplit(url).query)["X-Amz-Credential"][0].split("/")
    return key, region


def test_librdkafka_gets_tls_and_a_callback():
    found = config()
    assert (found["security.protocol"], found["sasl.mechanism"]) == ("SASL_SSL", "OAUTHBEARER")
    assert not found.keys() & {"sasl.mechanisms", "aws.region"}
    token, end = found["oauth_cb"](None)
    assert key_and_region(token) == ("first-key", "eu-west-1")
    assert time.time() < end <= time.time() + 300


@pytest.mark.parametrize(
    ("servers", "given", "expected"),
    [
        ("b-1.shop.abc123.c2.kafka.us-east-2.amazonaws.com:9098", None, "us-east-2"),
        ("boot-abc.c1.kafka-serverless.ap-south-1.amazonaws.com:9098", None, "ap-south-1"),
        ("b-1.shop.abc123.c2.kafka.us-east-2.amazonaws.com:9098", "sa-east-1", "sa-east-1"),
        (LOOPBACK, None, "ca-central-1"),
    ],
)
def test_the_region(servers, given, expected, monkeypatch):
    monkeypatch.setenv("AWS_REGION", "ca-central-1")
    token, _ = config(servers, given)["oauth_cb"](None)
    assert key_and_region(token)[1] == expected


def test_each_renewal_takes_the_credentials_as_they_are_then(monkeypatch, caplog):
    callback = config()["oauth_cb"]
    callback(None)
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    with pytest.raises(UnavailableError):
        callback(None)
    assert "needs AWS credentials (none were found)" in caplog.text
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "second-key")
    assert key_and_region(callback(None)[0])[0] == "second-key"


def test_what_is_lacking_is_named_before_a_client_is_made(monkeypatch):
    with pytest.raises(SettingsError, match="needs the cluster's region"):
        config(region=None)
    monkeypatch.setenv("AWS_PROFILE", "nobody")
    with pytest.raises(UnavailableError, match=r"needs AWS credentials .*nobody"):
        config()
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer", None)
    with pytest.raises(SettingsError, match="needs the msk extra"):
        config()
