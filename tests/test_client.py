import pickle
import socket
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np
import pytest

from lsdf_stream.client import Client, NoFactorsError
from lsdf_stream.config import Config, HttpConfig
from lsdf_stream.errors import InputError
from lsdf_stream.service.board import GridView
from lsdf_stream.service.sender import send_snapshots
from lsdf_stream.service.web.server import serve
from tests.support.kafka_broker import free_port
from tests.support.web import (
    AWKWARD_NAME,
    board_of,
    eventually,
    running,
    served,
    simulated,
    view,
    with_factors,
)


def state_of(client, grid="north"):
    return next(client.subscribe(grid)).state


def test_importing_the_client_loads_nothing_heavy():
    listing = "import sys, lsdf_stream.client; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", listing], capture_output=True, text=True, check=True)
    assert "lsdf_stream.client" in loaded.stdout.split()
    assert not {"pandapower", "pandas", "matplotlib", "fastapi", "kafka", "pyarrow"} & {
        *loaded.stdout.split()
    }


def test_the_newest_set_is_fetched_once_and_answers_by_id():
    truth = simulated().truth
    with served(board_of(view(AWKWARD_NAME))) as http, Client.http(f"{http.address}/") as client:
        factors = client.newest(AWKWARD_NAME)
        assert client.newest(AWKWARD_NAME) is factors
    flows = factors.predict(dict(zip(truth.buses, truth.injections[-1], strict=True))).flows
    np.testing.assert_allclose([flows[row] for row in truth.rows], truth.flows[-1], atol=0.1)


def test_a_fetched_set_answers_the_operators_questions_as_the_services_own_does():
    own = view().factors
    ratings = {branch.id: 100.0 for branch in own.network.branches}
    with served(board_of(view())) as http, Client.http(http.address) as client:
        fetched = client.newest("north")
    for ask in (
        lambda each: each.post_outage_flows(branch=["2", "7"]).flows,
        lambda each: each.transfer("2", "9", 50, outage="7").flows,
        lambda each: each.transfer("2", "9", 50).bounds,
        lambda each: {one.outage: one.loading for one in each.screen(ratings=ratings).outages},
        lambda each: each.transfer_capacity("9", "1", outages=[], ratings=ratings | {"1": 300}).mw,
        lambda each: {one.bus: one.relief for one in each.relief("1", ratings=ratings).buses},
        lambda each: each.parameter_table()["effective_x_pu"].to_dict(),
    ):
        assert ask(own)
        assert ask(fetched) == pytest.approx(ask(own), abs=1e-3)


@pytest.mark.parametrize(
    ("grid", "state", "reason"),
    [
        (lambda: view("south"), "absent", "it has 'south'"),
        (lambda: GridView("north"), "warming_up", "too few snapshots"),
        (lambda: with_factors(view(), quality="insufficient"), "warming_up", "too few snapshots"),
        (lambda: view(factors=None, invalidated="4 opened"), "invalidated", "4 opened"),
        (lambda: view(published_at=time.time() - 1000), "stale", "max_age is 900 s"),
    ],
)
def test_a_set_that_is_unfit_is_never_handed_over(grid, state, reason):
    with served(board_of(grid())) as http, pytest.raises(NoFactorsError, match=reason) as refusal:
        Client.http(http.address).newest("north")
    assert refusal.value.state == state
    assert pickle.loads(pickle.dumps(refusal.value)).state == state


def test_the_age_limit_can_be_lifted():
    with served(board_of(view(published_at=0.0))) as http:
        assert Client.http(http.address, max_age=None).newest("north").grid == "north"


def test_a_subscriber_hears_of_each_change_and_outlasts_an_outage(monkeypatch):
    board, http = board_of(view()), HttpConfig(port=free_port())
    with serve(board, http) as address:
        updates = Client.http(address).subscribe("north", every=0.01)
        assert next(updates).factors.version == view().factors.version
        board.post(view(factors=None, invalidated="4 opened"))
        withdrawal = next(updates)
        assert (withdrawal.state, withdrawal.factors, withdrawal.reason) == ("invalidated", None, "4 opened")
        board.post(with_factors(view(), version=99))
    assert next(updates).state == "unreachable"
    with serve(board, http):
        assert next(updates).factors.version == 99
        later = time.time() + 1000
        monkeypatch.setattr(time, "time", lambda: later)
        assert next(updates).state == "stale"


def test_mistakes_in_the_set_up_raise_rather_than_look_like_an_outage():
    with served(board_of(view()), token="s3cret") as http:
        assert state_of(Client.http(http.address, token="s3cret\n")) == "current"
        with pytest.raises(InputError, match="token is missing or wrong"):
            state_of(Client.http(http.address, token="wrong"))
        with pytest.raises(InputError, match="is this the service's address"):
            state_of(Client.http(f"{http.address}/v1", token="s3cret"))
    with pytest.raises(InputError, match="must start with http"):
        Client.http("127.0.0.1:9464")
    with pytest.raises(InputError, match="factor_topic"):
        Client.kafka("127.0.0.1:1", factor_topic="x")


@pytest.mark.kafka
def test_a_subscriber_on_kafka_follows_the_service_through_a_switching(kafka_config, tmp_path):
    config = Config.model_validate(
        {"kafka": kafka_config, "state_dir": tmp_path, "topology": {"carry_over": False}}
    )
    snapshots = simulated().measured
    with config.kafka.connect() as log, Client.kafka(**kafka_config) as client, ExitStack() as serving:
        service = serving.enter_context(running(config))
        assert state_of(client) == "absent"
        send_snapshots(log, config.kafka, "north", [snapshots[:300]])
        eventually(lambda: state_of(client) == "current")
        before = client.newest("north")
        send_snapshots(log, config.kafka, "north", [snapshots[300:301]])
        eventually(lambda: state_of(client) == "invalidated")
        send_snapshots(log, config.kafka, "north", [snapshots[301:]])
        eventually(lambda: state_of(client) == "current")
        after = client.newest("north")
        assert after.version > before.version
        assert after.topology == service.board.grid("north").status.topology != before.topology
        with Client.kafka(**kafka_config, max_age=0) as strict:
            assert state_of(strict) == "stale"
        serving.close()
        assert client.newest("north").topology == after.topology
        log.delete(config.kafka.factors_topic)
        eventually(lambda: state_of(client) == "absent")


def test_a_broker_that_does_not_answer_is_an_outage():
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with Client.kafka(f"127.0.0.1:{silent.getsockname()[1]}", timeout_seconds=1) as client:
            assert state_of(client) == "unreachable"
