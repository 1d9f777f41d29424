"""What the service's screen costs the learner and a heartbeat, when it is never allowed to pause for long.

python -m benchmarks.screen_beside_learning [--case case2383wp]

Snapshots are learned one at a time, in spells that take turns with and without the screen. A second thread
stands for Kafka's heartbeat: it wakes every 10 ms, and notes how late it is.
"""

import argparse
import threading
import time
from contextlib import contextmanager, nullcontext

import numpy as np

from benchmarks.tables import print_table
from lsdf_stream.config import Config
from lsdf_stream.engine.learner import Learner
from lsdf_stream.service.board import Board, GridView
from lsdf_stream.service.web.screener import Screener
from lsdf_stream.study.simulation import Scenario, simulate

HISTORY, SPELL, TURNS = 150, 15, 3
BEAT_SECONDS, SNAPSHOT_SECONDS = 0.01, 0.1


@contextmanager
def heartbeat(delays):
    stop = threading.Event()

    def beat():
        last = time.perf_counter()
        while not stop.wait(BEAT_SECONDS):
            delays.append(time.perf_counter() - last - BEAT_SECONDS)
            last = time.perf_counter()

    thread = threading.Thread(target=beat)
    thread.start()
    yield
    stop.set()
    thread.join()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="case2383wp")
    run = simulate(parser.parse_args().case, HISTORY + 2 * TURNS * SPELL, Scenario(load_range=0.2))
    learner, board = Learner("grid", network=run.network), Board()
    learner.learn(run.measured[:HISTORY], behind=True)
    learner.solve("operator")
    board.post(GridView("grid", status=learner.status(), factors=learner.factors))
    spent, delays = {False: [], True: []}, {False: [], True: []}
    for turn, first in enumerate(range(HISTORY, len(run.measured), SPELL)):
        # A new screener has no result yet, so it is at work for the whole spell.
        screening = bool(turn % 2)
        with (
            Screener(board, Config()).running() if screening else nullcontext(),
            heartbeat(delays[screening]),
        ):
            time.sleep(0.3)
            for at in range(first, first + SPELL):
                started = time.perf_counter()
                learner.learn(run.measured[at : at + 1], behind=True)
                spent[screening].append(time.perf_counter() - started)
                time.sleep(SNAPSHOT_SECONDS)
    print_table(
        ("Screen", "Median ms to learn a snapshot", "Latest heartbeat, ms"),
        (
            (
                "at work" if on else "off",
                f"{1000 * np.median(spent[on]):.1f}",
                f"{1000 * max(delays[on]):.0f}",
            )
            for on in (False, True)
        ),
    )


if __name__ == "__main__":
    main()
