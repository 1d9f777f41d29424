"""The real command line, which signals itself inside a checkpoint or a publication once a file asks.

Those steps last milliseconds, so a signal from outside would seldom land in one.
"""

import os
import random
import sys
from contextlib import suppress
from pathlib import Path

from lsdf_stream.cli.main import main
from lsdf_stream.feed.writer import FeedWriter
from lsdf_stream.formats.stored import checkpoint
from lsdf_stream.service import store

# Each step's trap lies before one of these calls.
STEPS = {
    "checkpoint_write": (checkpoint, "_bytes_of"),
    "checkpoint_cleanup": (store, "_sync"),
    "publish_plan": (FeedWriter, "_plan"),
    "publish_parts": (FeedWriter, "_write_parts"),
    "publish_manifest": (sys.modules[FeedWriter.__module__], "_manifest"),
    "publish_sweep": (FeedWriter, "_sweep"),
}


def lay_trap(order, step):
    owner, name = STEPS[step]
    original = getattr(owner, name)
    chance = random.Random(0)

    def trapped(*arguments):
        with suppress(FileNotFoundError):
            wanted, _, number = order.read_text().partition(" ")
            # A checkpoint has many arrays, and is to be torn at any of them.
            if wanted == step and (step != "checkpoint_write" or chance.random() < 0.1):
                order.unlink()
                os.kill(os.getpid(), int(number))
        return original(*arguments)

    setattr(owner, name, trapped)


if __name__ == "__main__":
    order_file = Path(sys.argv.pop(1))
    for each in STEPS:
        lay_trap(order_file, each)
    main()
