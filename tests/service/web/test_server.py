import logging
import socket
import ssl

import httpx
import numpy as np
import pytest
import trustme

from lsdf_stream.client import Client
from lsdf_stream.config import Config, HttpConfig
from lsdf_stream.errors import InputError
from lsdf_stream.service.board import Board
from lsdf_stream.service.memory_log import MemoryLog
from lsdf_stream.service.sender import send_snapshots
from lsdf_stream.service.web.server import PortBusyError, serve
from tests.support.web import board_of, eventually, grid_path, running, served, simulated, view, with_factors


def test_the_probes_follow_the_boards_health():
    board = Board()
    with served(board) as http:

        def probes():
            return http.get("/healthz").status_code, http.get("/readyz").status_code

        assert probes() == (200, 503)
        assert "waiting for the broker" in http.get("/v1/health").json()["problems"][0]
        board.report(broker_reachable=True, joined=True)
        assert probes() == (200, 200)
        board.report(problems={"checkpoint": "The disk is full."})
        assert probes() == (200, 503)
        assert http.get("/v1/health").json()["problems"] == ["The disk is full."]
        board.report(stopped=True)
        assert probes() == (503, 503)


def test_a_token_guards_every_route_that_holds_data(caplog):
    caplog.set_level(logging.DEBUG, "uvicorn")
    with served(board_of(view()), token="s3cret") as http:
        bearer = {"Authorization": "Bearer s3cret"}
        paths = http.get("/openapi.json", headers=bearer).json()["paths"]
        for path in paths.keys() - {"/healthz", "/readyz"}:
            method, url = next(iter(paths[path])), path.format(grid="north")
            for headers in ({}, {"Authorization": "Bearer wrong"}, {"Authorization": "Basic s3cret"}):
                assert http.request(method, url, headers=headers).status_code == 401, path
            assert http.request(method, url, headers=bearer).status_code in (200, 422), path
        for path in ("/", "/page/main.js", "/healthz", "/readyz"):
            assert http.get(path).status_code == 200
    assert "s3cret" not in caplog.text


def test_tls_serves_those_who_trust_its_authority(tmp_path):
    authority = trustme.CA()
    issued = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    issued.cert_chain_pems[0].write_to_path(tmp_path / "cert.pem")
    issued.private_key_pem.write_to_path(tmp_path / "key.pem")
    http = HttpConfig(port=0, tls_certificate=tmp_path / "cert.pem", tls_key=tmp_path / "key.pem")
    with serve(board_of(view()), http) as address:
        assert address.startswith("https://127.0.0.1:")
        trusting = ssl.create_default_context(cafile=tmp_path / "ca.pem")
        assert httpx.get(address + grid_path("north", "status"), verify=trusting).status_code == 200
        assert Client.http(address, ca_file=tmp_path / "ca.pem").newest("north").grid == "north"
        with pytest.raises(InputError, match="ca_file"):
            Client.http(address).newest("north")


@pytest.mark.parametrize("name", ["absent.pem", "words.pem"])
def test_unusable_tls_files_are_refused_by_name(tmp_path, name):
    (tmp_path / "words.pem").write_text("not a certificate")
    http = HttpConfig(port=0, tls_certificate=tmp_path / name, tls_key=tmp_path / name)
    with pytest.raises(InputError, match=f"http.tls_certificate .*{name}"), serve(Board(), http):
        pass


def test_a_busy_port_is_named_and_a_used_one_is_free_again_at_once():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        http = HttpConfig(port=taken.getsockname()[1])
        with pytest.raises(PortBusyError, match=f"port {http.port}"), serve(Board(), http):
            pass
    for _ in range(2):
        with serve(Board(), http) as address:
            assert httpx.get(f"{address}/healthz").status_code == 200


@pytest.mark.parametrize("route", ["factors.npz", "factors.csv"])
def test_a_reader_that_stalls_holds_up_neither_learning_nor_other_readers(route, tmp_path):
    ids = tuple(map(str, range(1500)))
    matrix = np.random.default_rng(0).random((len(ids), len(ids)))  # more than the sockets can buffer
    large = with_factors(
        view("large"), factors=matrix, offset=matrix[0], bounds=matrix[1], rows=ids, buses=ids
    )
    config, log = Config(state_dir=tmp_path), MemoryLog()
    with running(config, lambda: log) as service, served(service.board) as http:
        service.board.post(large)
        with http.stream("GET", grid_path("large", route)) as stalled:
            assert stalled.status_code == 200
            send_snapshots(log, config.kafka, "north", [simulated().measured[:200]])
            eventually(lambda: http.get(grid_path("north", "status")).json().get("learned") == 200)
            assert http.get(grid_path("north", route)).status_code == 200
            assert len(stalled.read()) > matrix.nbytes
