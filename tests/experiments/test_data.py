"""`make data`, against a server on loopback."""

import csv
import hashlib
import http.server
import subprocess
import sys
import threading
import types
from pathlib import Path
from urllib.parse import unquote

import oracles
import pytest

from experiments import paper
from experiments.data import data_folder
from experiments.data.folder import fill
from experiments.data.sources import (
    Source,
    join_responses,
    read_sources,
    zero_serial_number,
)
from experiments.data.tables import Table, read_tables

ROOT = Path(__file__).resolve().parents[2]
HANG_UP, CUT_SHORT = object(), object()
TABLE = Table("sub/table.csv", ["file", "order", "error"], [["a.mat", 2, 0.25]])


def source(name, contents, *paths, **fields):
    checksum = hashlib.sha256(contents).hexdigest()
    return Source(name, "owner/name", "c0", paths, checksum, **fields)


FIRST, SECOND = source("sub/a.mat", b"A", "x/a b+.mat"), source("b", b"B", "b")


@pytest.fixture
def server(monkeypatch):
    """Serves `files`, by their path in the repository, and notes the `requests`."""
    state = types.SimpleNamespace(files={"x/a b+.mat": b"A", "b": b"B"}, requests=[])

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests.append(self.path)
            # As for an LFS object, the contents are behind a redirection.
            if not self.path.startswith("/media/"):
                self.send_response(302)
                self.send_header("Location", "/media/" + self.path.split("/", 5)[5])
                return self.end_headers()
            body = state.files.get(unquote(self.path.removeprefix("/media/")))
            if body is None:
                self.send_error(404)
            elif body is not HANG_UP:
                self.send_response(200)
                self.send_header(
                    "Content-Length", 9 if body is CUT_SHORT else len(body)
                )
                self.end_headers()
                self.wfile.write(b"A" if body is CUT_SHORT else body)

        def log_message(self, *_):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=[0.01], daemon=True).start()
        state.url = f"http://127.0.0.1:{running.server_port}"
        yield state
        running.shutdown()


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_files_are_fetched_once_and_the_table_is_written(server, tmp_path):
    for _ in range(2):
        assert not list(fill(tmp_path, [FIRST, SECOND], [TABLE], server.url + "/"))
    table = b"file,order,error\na.mat,2,0.25\n"
    assert contents(tmp_path) == {"sub/a.mat": b"A", "b": b"B", "sub/table.csv": table}
    asked = ["/owner/name/raw/c0/x/a%20b%2B.mat", "/owner/name/raw/c0/b"]
    assert server.requests[::2] == asked


@pytest.mark.parametrize(
    "body, cause, left",
    [
        (b"other", "wrong checksum", {"b": b"B"}),
        (None, "404", {"b": b"B"}),
        (CUT_SHORT, "broke off", {"b": b"B"}),
        (b"version https://git-lfs.github.com/spec/v1\n", "LFS pointer", {"b": b"B"}),
        (HANG_UP, "cannot be reached", {}),
    ],
)
def test_a_failed_download_leaves_nothing(server, tmp_path, body, cause, left):
    server.files["x/a b+.mat"] = body
    [message] = fill(tmp_path, [FIRST, SECOND], [TABLE], server.url)
    assert message.startswith("sub/a.mat: ") and cause in message
    assert contents(tmp_path) == left and not (tmp_path / "sub").exists()


def test_what_is_there_is_checked_and_never_replaced(server, tmp_path):
    mine = {"sub/a.mat": b"mine", "b": b"0", "sub/table.csv": b"file\n"}
    (tmp_path / "sub").mkdir()
    for name, data in mine.items():
        (tmp_path / name).write_bytes(data)
    redacted = SECOND._replace(redacted=hashlib.sha256(b"0").hexdigest())
    messages = list(fill(tmp_path, [FIRST, redacted], [TABLE], server.url))
    assert [m.split(":")[0] for m in messages] == ["sub/a.mat", "sub/table.csv"]
    assert all("Move it away" in message for message in messages)
    assert contents(tmp_path) == mine and not server.requests


def test_a_folder_that_cannot_be_written(server, tmp_path):
    (tmp_path / "file").touch()
    [message] = fill(tmp_path / "file", [FIRST], [], server.url)
    assert "Set JAXMM_DATA" in message


def test_a_prepared_file_is_checked_as_it_is_written(server, tmp_path):
    server.files |= {"1": b"(1+2j)\r\n(3-4e-08j)", "2": b"5j\n(0.5+0j)"}
    server.files["scope"] = b"Serial Number,C012345,,1.5,\r\n"
    table = b"f_hz,re1,im1,re2,im2\n0,1.0,2.0,0.0,5.0\n1,3.0,-4e-08,0.5,0.0\n"
    export = b"Serial Number,C000000,,1.5,\n"
    sources = [
        source("table", table, "1", "2", prepare=join_responses),
        source("export", export, "scope", prepare=zero_serial_number),
        source("swapped", table, "2", "1", prepare=join_responses),
        source("no numbers", table, "1", "scope", prepare=join_responses),
    ]
    messages = list(fill(tmp_path, sources, [], server.url))
    assert ["wrong checksum" in message for message in messages] == [True, True]
    assert contents(tmp_path) == {"table": table, "export": export}


def test_the_command_fills_the_folder_of_the_environment(server, tmp_path, monkeypatch):
    server.files["build.mat"] = oracles.data_file("slicot/build.mat").read_bytes()
    monkeypatch.setenv("JAXMM_DATA", str(tmp_path))
    assert data_folder() == tmp_path.resolve()
    command = [sys.executable, "-m", "experiments.data", "--base-url", server.url]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 1 and "error: slicot/iss.mat" in run.stderr
    assert contents(tmp_path) == {"slicot/build.mat": server.files["build.mat"]}


def test_the_lists_agree_with_a_complete_folder(server):
    sources, tables = read_sources(), read_tables()
    assert set.union(*(t.files() for t in tables)) <= {s.name for s in sources}
    for listed in (*sources, *tables):
        oracles.data_file(listed.name)
    assert not list(fill(oracles.DATA, sources, tables, server.url))
    assert not server.requests
    first = next(csv.DictReader(tables[0].text().splitlines()))
    assert (first["file"], first["order"]) == ("slicot/build.mat", "6")


def test_the_papers_example_says_why_it_has_no_building(server, tmp_path, capsys):
    server.files["build.mat"] = b"other"
    assert paper.main(["--cache", str(tmp_path), "--base-url", server.url]) == 2
    message = capsys.readouterr().err
    assert "wrong checksum" in message and "--data" in message
    assert not contents(tmp_path)
