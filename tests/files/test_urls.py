"""TIFF and Zarr from a server on loopback, by http and as S3."""

import datetime
import http.server
import os
import threading
import time
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest
import tifffile
import zarr

import gpuops

from support import assert_same, noise

pytestmark = pytest.mark.full

IMAGE = noise(1024, 1024, dtype="uint8")
FLIP = gpuops.Pipeline.parse("flip(0)")


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server, parts = self.server, urlsplit(self.path)
        server.seen.append((parts.query, self.headers["Authorization"]))
        path = server.folder / unquote(parts.path).lstrip("/").removeprefix("bucket/")
        time.sleep(server.delay)
        if server.faults or not path.is_file():
            self.send_error(server.faults.pop() if server.faults else 404)
            return
        data = whole = path.read_bytes()
        self.send_response(206 if self.headers["Range"] else 200)
        if self.headers["Range"]:
            first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            data = whole[first : last + 1]
            self.send_header("Content-Range", f"bytes {first}-{first + len(data) - 1}/{len(whole)}")
        self.send_header("Content-Length", len(data))
        self.send_header("Last-Modified", self.date_time_string(path.stat().st_mtime))
        self.send_header("ETag", '"1"')
        self.end_headers()
        if self.command == "GET":
            server.sent += len(data)
            self.wfile.write(data)

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def server(source, monkeypatch):
    for name in [
        name for name in os.environ if name.upper().startswith("AWS_") or "proxy" in name.lower()
    ]:
        monkeypatch.delenv(name)
    tifffile.imwrite(source / "a b.tif", IMAGE, tile=(128, 128))
    zarr.create_array(source / "a.zarr", data=IMAGE, chunks=(256, 256))
    gpuops.write(source / "a.ome.zarr", IMAGE)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as own:
        own.folder, own.seen, own.faults, own.sent, own.delay = source, [], [], 0, 0
        own.host, own.handle_error = f"127.0.0.1:{own.server_port}", lambda *_: None
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{own.host}")
        threading.Thread(target=own.serve_forever, args=(0.01,)).start()
        yield own
        own.shutdown()


@pytest.mark.parametrize("name", ["a%20b.tif", "a.zarr", "a.ome.zarr"])
@pytest.mark.parametrize("root", ["http://{}", "s3://bucket"])
def test_a_job_takes_a_url(root, name, server, out):
    url = f"{root.format(server.host)}/{name}"
    assert FLIP.run(url, out).ok
    assert_same(np.asarray(gpuops.read(out / unquote(name))), IMAGE[::-1])
    assert FLIP.run(url, out, resume=True).skipped == 1
    assert_same(next(FLIP.stream(url))[1][0], IMAGE[::-1])
    assert gpuops.Pipeline.parse("binarize(118)").measure(url, out / "a.csv").objects > 1000


def test_only_a_region_is_fetched_and_faults_are_retried(server):
    image = gpuops.read(f"http://{server.host}/a%20b.tif")
    server.faults += [503, 500]
    assert_same(image[900:910, 900:910], IMAGE[900:910, 900:910])
    assert not server.faults and server.sent < IMAGE.nbytes / 4


def test_a_silent_server_times_out(server, monkeypatch):
    monkeypatch.setattr("gpuops.io.remote.TIME_OUT", datetime.timedelta(seconds=0.05))
    server.delay = 0.5
    with pytest.raises(ValueError, match="cannot be fetched"):
        gpuops.read(f"http://{server.host}/a%20b.tif")


@pytest.mark.parametrize("name", ["a%20b.tif", "a.zarr"])
@pytest.mark.parametrize("faults", [[], [403] * 99])
def test_credentials_reach_the_server_alone(faults, name, server, out):
    server.faults += faults
    url = f"http://me:SECRET@{server.host}/{name}?token=SECRET"
    reports = FLIP.run(url, out), gpuops.Pipeline.parse("binarize(118)").measure(url, out / "a.csv")
    assert all(report.ok != bool(faults) for report in reports), reports
    assert all(query == "token=SECRET" and login for query, login in server.seen), server.seen
    kept = b"".join(path.read_bytes() for path in out.rglob("*") if path.is_file())
    assert b"SECRET" not in kept and "SECRET" not in repr(reports)


def test_a_worker_gets_the_whole_url(server, client, out):
    assert FLIP.run(f"http://{server.host}/a.zarr?token=1", out, client=client).ok
    assert {query for query, _ in server.seen} == {"token=1"}
