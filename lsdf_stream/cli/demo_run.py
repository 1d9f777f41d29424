"""The demo: the real service, fed by a simulation, and a table of its errors as they come in."""

import secrets
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import typer

from lsdf_stream.config import Config, GridConfig, HttpConfig, KafkaConfig, SolveConfig, load_config
from lsdf_stream.engine.outcome import Event
from lsdf_stream.errors import InputError, LsdfError
from lsdf_stream.feed.log import BrokerError, Log
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.service.board import Board, GridView
from lsdf_stream.service.memory_log import MemoryLog
from lsdf_stream.service.process import stop_on_signals
from lsdf_stream.service.sender import send_snapshots
from lsdf_stream.service.service import Service
from lsdf_stream.service.web.server import PortBusyError, serve
from lsdf_stream.service.web.verdict import judge
from lsdf_stream.study.cases import load_case
from lsdf_stream.study.changes import Change
from lsdf_stream.study.demo_grid import FILE_ERROR, GRID, write_demo_network
from lsdf_stream.study.operation.feed import measured_blocks
from lsdf_stream.study.operation.recipe import Operation
from lsdf_stream.study.operation.run import OperatedGrid
from lsdf_stream.study.simulation import Scenario

METER = "flow_from/line_49"
STEP = 24  # snapshots for each line of the table: two hours
SOLVE_EVERY = 12  # an hour: solves by time follow the wall clock, which the demo outruns
# The meter fails again and again, so that whoever opens the page late still sees it.
ROUND, ROUNDS = 36 * STEP, 200
PATIENCE_SECONDS = 120
TOPICS = ("snapshots_topic", "factors_topic", "events_topic", "dead_letter_topic")

_METER_STORY = {16 * STEP: ("freeze", "freezes"), 22 * STEP: ("repair", "is repaired")}
_ERRORS = ("mean", "hot_start_mean", "ptdf_mean", "max", "hot_start_max", "ptdf_max")
_COLUMNS = "{:>9}  {:>7} {:>7} {:>7}  {:>7} {:>7} {:>7}  {:>4}  {}"
_COLOURS = {"trusted": "green", "caution": "yellow", "untrusted": "red", "warming_up": "blue"}


def run_demo(broker: str | None, port: int, rate: float, count: int | None) -> None:
    with stop_on_signals() as stop, ExitStack() as stack:
        kafka = KafkaConfig() if broker is None else _throw_away_topics(broker)
        log: Log = MemoryLog() if broker is None else stack.enter_context(_broker(kafka))
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="lsdf-demo-")))
        write_demo_network(network := folder / "network.json")
        grids, solve = {GRID: GridConfig(network=network)}, SolveConfig(every_snapshots=SOLVE_EVERY)
        config = Config(kafka=kafka, grids=grids, solve=solve, state_dir=folder / "state")
        service = Service(config, (lambda: log) if broker is None else None)
        address = _open_page(stack, service.board, port)
        running = stack.enter_context(ThreadPoolExecutor(1)).submit(service.run, stop)
        stack.callback(stop.set)
        _introduce(address, kafka if broker else None)
        table = _Table(service.board)
        for block, story in _steps(count):
            for sentence in story:
                typer.secho(f"{'grid':>9}: {sentence}", fg="magenta")
            send_snapshots(log, kafka, GRID, [block], rate=rate)
            table.sent += len(block)
            _wait(table.caught_up, running, stop)
            if stop.is_set():
                break
            table.print_step(block)
    running.result()


def _steps(count: int | None) -> Iterator[tuple[Snapshots, list[str]]]:
    """Each step's snapshots, and sentences on what really happens in them."""
    changes = [
        Change(start + at, kind, (METER,))
        for start in range(0, ROUNDS * ROUND, ROUND)
        for at, (kind, _) in _METER_STORY.items()
    ]
    grid, first = OperatedGrid(load_case(GRID), Operation(), []), 0
    for simulated in measured_blocks(grid, Scenario(changes=changes), count):
        for start in range(0, len(simulated.measured), STEP):
            block = simulated.measured[start : start + STEP]
            story = [
                f"{branch} is {change}, unannounced. That moves {switched.mw:.0f} MW."
                for switched in grid.switchings(first + len(block), first)
                for change, branch in switched.changes
            ]
            if first < ROUNDS * ROUND and (fault := _METER_STORY.get(first % ROUND)):
                story.append(f"The meter {METER} {fault[1]}.")
            yield block, story
            first += len(block)


def _introduce(address: str, kafka: KafkaConfig | None) -> None:
    typer.echo(f"\nStatus page:  {typer.style(address, bold=True)}   (Ctrl-C ends the demo)")
    source = f'http("{address}")'
    if kafka:
        typer.echo(f"Factor feed:  topic {kafka.factors_topic} on {kafka.bootstrap_servers}")
        source = f'kafka("{kafka.bootstrap_servers}", factors_topic="{kafka.factors_topic}")'
    typer.echo("In a program: from lsdf_stream.client import Client")
    typer.echo(f'              factors = Client.{source}.newest("{GRID}")')
    typer.echo(
        "\nThe grid runs with daily loads, wind, redispatch and outages. A snapshot is five minutes.\n"
        f"Its meters are exact, its network file is {FILE_ERROR:.0%} off, and its ratings are made up.\n"
        "Flow errors are in MW, and each is scored before its snapshot is learned. Beside the learned\n"
        "factors (LSDF) stand the file's DC PTDF, hot-started from measured flows, and the same cold.\n"
    )
    typer.secho(f"{'':11}{'mean error':^23}  {'largest error':^23}".rstrip(), bold=True)
    heads = ("snapshots", *("LSDF", "hot DC", "cold DC") * 2, "set", "verdict")
    typer.secho(_COLUMNS.format(*heads), bold=True)


class _Table:
    """Lines are only ever added, so the output reads the same in a terminal, a pipe and a log."""

    def __init__(self, board: Board) -> None:
        self.sent = 0
        self._board = board
        self._told: tuple[Event, ...] = ()

    def caught_up(self) -> bool:
        view = self._board.grid(GRID)
        if view is not None and view.failure:
            raise LsdfError(f"the demo's grid has failed: {view.failure}")
        if view is None or view.status is None:
            return False
        return view.status.learned + view.status.held + sum(view.rejected.values()) >= self.sent

    def print_step(self, block: Snapshots) -> None:
        view = self._board.grids()[GRID]
        for event in view.events:
            if event.kind != "solve" and event not in self._told:
                typer.secho(f"{'service':>9}: {event.message}", fg="cyan")
        self._told = view.events
        state = judge(view, self._board.health(), time.time()).state
        verdict = typer.style(state.replace("_", " "), fg=_COLOURS[state])
        version = view.factors.version if view.factors else "-"
        typer.echo(_COLUMNS.format(self.sent, *_errors(view, block.timestamps[0]), version, verdict))


def _errors(view: GridView, since: np.datetime64) -> list[str]:
    figures = []
    for name in _ERRORS:
        values = np.array([getattr(score, name) for score in view.scores if score.timestamp >= since])
        values = values[np.isfinite(values)]
        figures.append(f"{values.max() if 'max' in name else values.mean():.3f}" if len(values) else "-")
    return figures


def _wait(done: Callable[[], bool], running: Future[None], stop: threading.Event) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not done() and not stop.wait(0.01):
        if running.done():
            running.result()
        if time.monotonic() > deadline:
            raise LsdfError(f"the service has not read the demo's snapshots in {PATIENCE_SECONDS} seconds")


def _open_page(stack: ExitStack, board: Board, port: int) -> str:
    try:
        return stack.enter_context(serve(board, HttpConfig(port=port)))
    except PortBusyError:
        typer.echo(f"Port {port} is busy, so the page gets another.")
        return stack.enter_context(serve(board, HttpConfig(port=0)))


def _throw_away_topics(broker: str) -> KafkaConfig:
    """Simulated snapshots must never reach a real feed's topics. Credentials come from the environment."""
    try:
        servers = KafkaConfig(bootstrap_servers=broker).bootstrap_servers
    except ValueError:
        raise InputError(f"{broker!r} is not HOST:PORT", place="--broker") from None
    run = f"lsdf-demo-{secrets.token_hex(4)}"
    names = {key: f"{run}.{key.removesuffix('_topic')}" for key in TOPICS}
    return load_config().kafka.model_copy(update={"bootstrap_servers": servers, "group_id": run, **names})


@contextmanager
def _broker(kafka: KafkaConfig) -> Iterator[Log]:
    with kafka.connect() as log:
        try:
            yield log
        finally:
            with suppress(BrokerError):
                for key in TOPICS:
                    log.delete(getattr(kafka, key))
