"""The SQLite file and the commands around it, when they are given what they cannot use."""

import stat

import pytest
from typer.testing import CliRunner

from pasa_services.cli import app, running
from pasa_services.errors import SettingsError, UnavailableError
from pasa_services.local.startup import state_folder
from pasa_services.store.checkpoint import Place
from pasa_services.store.connection import FILE_NAME, Store
from pasa_services.store.protocol import CheckpointReader, Claim


def test_a_write_that_fills_the_disk_changes_nothing_and_is_made_later(tmp_path):
    store = Store(tmp_path)
    claim, reader = Claim(store, "f", 0), CheckpointReader(store, "f", 0)
    claim.acquire()
    claim.write(Place("t", "t", 0, 1), {"a": b"1"})
    store.backend._db.execute("PRAGMA max_page_count = 20")
    with pytest.raises(UnavailableError, match="disk is full"):
        claim.write(Place("t", "t", 0, 2), {"b": bytes(10**6)})
    assert reader.read().parts == {"a": b"1"}
    store.backend._db.execute("PRAGMA max_page_count = 10000")
    claim.write(Place("t", "t", 0, 3), {"b": bytes(10**6)})
    assert reader.read().parts == {"b": bytes(10**6)}


def test_the_state_is_private(tmp_path):
    with state_folder(tmp_path / "new/state"):
        paths = [tmp_path / "new/state", *(tmp_path / "new/state").glob(f"{FILE_NAME}*")]
        assert {stat.S_IMODE(path.stat().st_mode) & 0o077 for path in paths} == {0}


def test_another_file_is_refused_and_left_alone(tmp_path):
    (tmp_path / FILE_NAME).write_text("y,x\n" * 100)
    with pytest.raises(SettingsError, match="not a database"), state_folder(tmp_path):
        pass
    assert (tmp_path / FILE_NAME).read_text() == "y,x\n" * 100
    with pytest.raises(SettingsError, match="another --dir"), state_folder(tmp_path / FILE_NAME):
        pass


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("run --kafka 127.0.0.1:1", "Give either a formula"),
        ("run y~x --models m.toml --kafka 127.0.0.1:1", "Give either a formula"),
        ("run --models m.toml --family poisson --kafka 127.0.0.1:1", "settings go in m.toml"),
        ("fit y~x", "Give either files or --kafka"),
        ("fit y~x a.csv --kafka 127.0.0.1:1", "Give either files or --kafka"),
        ("fit y~x --na ? --kafka 127.0.0.1:1", "are for files"),
        ("state list", "Give --redis, or the --dir"),
        ("state list --dir .", "holds no state"),
    ],
)
def test_flags_that_do_not_go_together(words, said, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PASA_REDIS", raising=False)
    monkeypatch.setattr(running, "stop_on_signals", lambda: None)
    monkeypatch.setattr("pasa_services.logs.configure", lambda as_json: None)
    done = CliRunner().invoke(app, words.split())
    assert done.exit_code and said in done.output + str(done.exception)
    assert not list(tmp_path.iterdir())
