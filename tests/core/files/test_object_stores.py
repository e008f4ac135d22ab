"""S3 and HTTP, against servers on loopback that these tests start."""

import io
import json
import os
import re
import threading
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import boto3
import numpy as np
import pandas as pd
import polars as pl
import pytest
from moto.server import ThreadedMotoServer

from pasa_core import fit
from pasa_core.errors import DataError
from pasa_core.files import open_table
from pasa_core.files.storage.remote import _Bucket
from pasa_core.files.storage.stores import open_store

SECRET = "hunter2-dummy"


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    """A client. Every address that a library could turn to is this server's."""
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if re.search("(?i)^aws_|_proxy$", name)]:
            patch.delenv(name)
        patch.setenv("HOME", str(tmp_path_factory.mktemp("home")))
        patch.setenv("AWS_ENDPOINT_URL", endpoint)
        patch.setenv("AWS_METADATA_ENDPOINT", endpoint)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ACCESS_KEY_ID", "dummy")
        patch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
        client = boto3.Session().client("s3", "us-east-1", endpoint_url=endpoint)
        client.create_bucket(Bucket="lake")
        for key, body in {
            "sales/_SUCCESS": b"",
            "sales/_temporary/0/part-9.csv": b"y\n99\n",
            "sales/zip=01/city=a%2Fb é/part-0.csv": b"y\n1\n2\n",
            "sales/zip=02/": b"",
            "sales/zip=02/city=c/part-0.parquet": pd.DataFrame({"y": [3]}).to_parquet(),
            "sales-old/part-0.csv": b"y\n99\n",
        }.items():
            client.put_object(Bucket="lake", Key=key, Body=body)
        yield client
    server.stop()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server, body = self.server, self.server.body
        status = server.failures.pop() if server.failures else 200
        asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or "")
        server.requests.append((self.path, self.headers["Authorization"]))
        if status != 200:
            body = self.path.encode()
        elif asked and server.has_ranges:
            status, body = 206, body[int(asked[1]) : int(asked[2]) + 1]
        self.send_response(status)
        if status == 206:
            last = int(asked[1]) + len(body) - 1
            self.send_header("Content-Range", f"bytes {asked[1]}-{last}/{len(server.body)}")
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body)
        server.sent += len(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def web(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.body, server.has_ranges = b"y\n1\n2\n", True
        server.failures, server.requests, server.sent = [], [], 0
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(
    "key", ["sales", "sales/", "sales/zip=0?", "sales/*", "sale?", "sales/**/part-*"]
)
def test_a_prefix_or_a_glob_is_a_table(s3, read, key):
    expected = {"y": [1, 2, 3], "zip": ["01", "01", "02"], "city": ["a/b é", "a/b é", "c"]}
    assert read(f"s3://lake/{key}") == expected


@pytest.mark.parametrize("write", ["to_csv", "to_parquet", "to_feather", "to_excel", "to_stata"])
def test_an_object_fits_like_the_frame(s3, shops, write):
    getattr(shops, write)(body := io.BytesIO())
    s3.put_object(Bucket="lake", Key="one", Body=body.getvalue())
    slope = fit("y ~ x", "s3://lake/one")["x"].estimate
    assert slope == pytest.approx(np.polyfit(shops.x, shops.y, 1)[0])


def test_a_profile_gives_the_credentials(s3, web, monkeypatch, save):
    profile = f"[work]\naws_access_key_id = from-profile\naws_secret_access_key = {SECRET}\n"
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(save(profile, "credentials")))
    monkeypatch.setenv("AWS_PROFILE", "work")
    monkeypatch.setenv("AWS_ENDPOINT_URL", web.url)
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    web.failures = [403]
    with pytest.raises(DataError, match=r"403 Forbidden.*AWS_PROFILE"):
        open_table("s3://lake/sales/")
    assert "Credential=from-profile/" in web.requests[0][1]


@pytest.mark.parametrize(
    "address",
    ["endpoint_url = {}", "services = own\n[services own]\ns3 =\n  endpoint_url = {}"],
    ids=["in the profile", "in a services section"],
)
def test_a_profile_gives_the_server_and_region_for_keys_in_variables(
    s3, web, monkeypatch, save, address
):
    config = f"[default]\nregion = eu-north-1\n{address.format(web.url)}\n"
    monkeypatch.setenv("AWS_CONFIG_FILE", str(save(config, "config")))
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    # No request is made, since a wrong answer would send it to Amazon.
    settings = open_store("s3://lake", "s3", "s3://lake").config
    assert (settings["endpoint"], settings["region"]) == (web.url, "eu-north-1")


@pytest.mark.parametrize("minutes", [2, 16])
def test_temporary_credentials_are_asked_for_again_before_they_end(s3, monkeypatch, save, minutes):
    end = datetime.now(UTC) + timedelta(minutes=minutes)
    keys = {"Version": 1, "AccessKeyId": "brief", "SecretAccessKey": SECRET, "SessionToken": "t"}
    answer = save(json.dumps(keys | {"Expiration": end.isoformat()}), "keys.json")
    config = save(f"[default]\ncredential_process = cat {answer}\n", "config")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(config))
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    given = open_store("s3://lake", "s3", "s3://lake").credential_provider()
    assert given["access_key_id"] == "brief"
    assert given["expires_at"] <= end
    assert open_table("s3://lake/sales").names == ["y", "zip", "city"]


@pytest.mark.parametrize("key", ["day=1", "day=1/*.parquet", "*/*.parquet"])
def test_a_log_above_the_objects_is_found(s3, read, key):
    log = 'v1\n{"path": "s3a://lake/sink/day=1/part-1.parquet", "action": "add"}'
    s3.put_object(Bucket="lake", Key="sink/_spark_metadata/0", Body=log)
    s3.put_object(Bucket="lake", Key="delta/_delta_log/0.json", Body="{}")
    for table, part in [("sink", 1), ("sink", 2), ("delta", 1), ("delta", 2)]:
        body = pd.DataFrame({"y": [part]}).to_parquet()
        s3.put_object(Bucket="lake", Key=f"{table}/day=1/part-{part}.parquet", Body=body)
    assert read(f"s3://lake/sink/{key}", ["y"]) == {"y": [1]}
    with pytest.raises(DataError, match="s3://lake/delta is a Delta Lake table"):
        open_table(f"s3://lake/delta/{key}")


def test_objects_are_read_where_their_folders_may_not_be_listed(s3, web, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", web.url)
    web.failures = [403]
    bucket = _Bucket(open_store("s3://lake", "s3", "s3://lake"), "s3", "s3://lake")
    assert list(bucket.files_in("s3://lake/_delta_log")) == []
    assert "prefix=_delta_log" in web.requests[0][0]


def test_an_object_that_is_replaced_midway_is_refused(s3):
    s3.put_object(Bucket="lake", Key="moving", Body=b"y\n" + b"1\n" * 600_000)
    with open_table("s3://lake/moving") as table:
        s3.put_object(Bucket="lake", Key="moving", Body=b"y\n" + b"2\n" * 600_000)
        with pytest.raises(DataError, match="changed while it was being read"):
            list(table.batches({"y": "number"}))


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("s3://lake/none.csv", "does not exist"),
        ("s3://lake/none*", "No file matches"),
        ("s3://no-bucket/a/", "NoSuchBucket"),
        (f"s3://key:{SECRET}/x@lake/sales", "Put them in the environment"),
        (f"s3://lake/sales?sig={SECRET}", "Put them in the environment"),
    ],
)
def test_a_wrong_address_is_explained_without_secrets(s3, url, message):
    with pytest.raises(DataError, match=message) as raised:
        open_table(url)
    assert SECRET not in str(raised.value)


def test_only_the_wanted_columns_of_parquet_are_fetched(web, read):
    values = np.random.default_rng(0).normal(size=(100_000, 20))
    pl.DataFrame(values).write_parquet(body := io.BytesIO())
    web.body = body.getvalue()
    assert read(f"{web.url}/a", ["column_7"]) == {"column_7": values[:, 7].tolist()}
    assert web.sent < len(web.body) / 4


@pytest.mark.parametrize("has_ranges", [True, False])
def test_a_long_text_arrives_whole_though_requests_fail(web, read, has_ranges):
    web.body = b"y\n" + b"".join(b"%d\n" % k for k in range(300_000))
    web.has_ranges, web.failures = has_ranges, [503, 200, 500]
    assert read(f"{web.url}/a.csv") == {"y": list(range(300_000))}


def test_a_signature_reaches_the_server_and_nothing_else(web):
    url = web.url.replace("//", f"//me:{SECRET}@") + f"/a%20b.csv?sig={SECRET}"
    web.body = b"Title,\n\nx,y\n1,1\n2,3\n4,4\n"
    saved = json.dumps(fit("y ~ x", url).to_dict())
    assert set(web.requests) == {(f"/a%20b.csv?sig={SECRET}", "Basic bWU6aHVudGVyMi1kdW1teQ==")}
    web.failures = [403]
    with pytest.raises(DataError, match=r"a%20b\.csv cannot be read: access is denied") as raised:
        open_table(url)
    assert SECRET not in saved + str(raised.value)
