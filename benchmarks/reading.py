"""How the readers of exports grow with their input, and our splitter against pyarrow's CSV reader.

Run as `python -m benchmarks.reading`. Times are the least CPU time of three runs.
"""

import json
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.csv

from lsdf_stream.formats.tables.reader import read_snapshots
from lsdf_stream.formats.tables.sheets.numbers import NumberColumns
from lsdf_stream.formats.tables.sheets.opening import header_with, open_sheet

GROWTH = 4
# Of the smaller input, by what then grows. Its header alone is past the small first chunk of a file.
SIZES = {"rows": (500, 100), "tags": (20, 3000)}


def exports(rows: int, tags: int) -> dict[str, list[str]]:
    """The text of each file, by layout."""
    times = [f"{np.datetime64('2026-03-13T00:00') + row}Z" for row in range(rows)]
    names = [f"injection/{tag}" for tag in range(tags)]
    values = np.random.default_rng(0).normal(0, 100, (rows, tags)).round(2).tolist()
    table = list(zip(times, values, strict=True))

    def wide(part: slice) -> str:
        lines = [["time", *names[part]], *([at, *map(str, row[part])] for at, row in table)]
        return "\n".join(map(",".join, lines))

    long = (f"{at},{name},{value}" for at, row in table for name, value in zip(names, row, strict=True))
    paired = (",".join(f"{at},{value},Good" for value in row) for at, row in table)
    series = [
        {"tag": name, "Items": [{"Timestamp": at, "Value": row[k]} for at, row in table]}
        for k, name in enumerate(names)
    ]
    return {
        "wide": [wide(slice(None))],
        "long": ["\n".join(["time,tag,value", *long])],
        "time and quality for each tag": ["\n".join([",".join(f"time,{n},Status" for n in names), *paired])],
        "two files": [wide(slice(0, None, 2)), wide(slice(1, None, 2))],
        "nested JSON": [json.dumps({"Items": series})],
    }


def seconds(work: Callable[[], object]) -> float:
    def once() -> float:
        start = time.process_time()
        work()
        return time.process_time() - start

    return min(once() for _ in range(3))


def cost(folder: Path, texts: list[str]) -> tuple[float, int]:
    """Seconds, and the peak of what Python and numpy allocate."""
    paths = [folder / f"{k}.txt" for k in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    taken = seconds(lambda: sum(map(len, read_snapshots(paths))))
    tracemalloc.start()
    sum(map(len, read_snapshots(paths)))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return taken, peak


def split_by_us(path: Path, numeric: list[int], others: list[int]) -> None:
    numbers = NumberColumns(open_sheet(path, header_with(["time"])), numeric)
    for rows in numbers.rows():
        numbers.read(rows)
        for column in others:
            rows.distinct(column)


def split_by_pyarrow(path: Path, numeric: list[int], others: list[int], kind: pa.DataType) -> None:
    with path.open() as file:
        names = file.readline().strip().split(",")
    floats = pa.schema([(names[column], pa.float64()) for column in numeric])
    types = dict.fromkeys(names, pa.string()) | dict.fromkeys(floats.names, kind)
    reading = pyarrow.csv.ReadOptions(use_threads=False, block_size=max(4 << 20, 2000 * len(names)))
    for batch in pyarrow.csv.open_csv(path, reading, None, pyarrow.csv.ConvertOptions(column_types=types)):
        batch.select(numeric).cast(floats).to_tensor(null_to_nan=True).to_numpy()
        for column in others:
            batch.column(column).dictionary_encode()


def main() -> None:
    with TemporaryDirectory() as name:
        folder = Path(name)
        for grows, (rows, tags) in SIZES.items():
            larger = exports(rows * GROWTH, tags) if grows == "rows" else exports(rows, tags * GROWTH)
            for layout, texts in exports(rows, tags).items():
                took, peak = np.divide(cost(folder, larger[layout]), cost(folder, texts))
                print(
                    f"{layout}, {GROWTH} times the {grows}: {took:.1f} times the time, {peak:.1f} the memory"
                )
        for layout, rows, tags in (("wide", 4000, 200), ("wide", 200, 5000), ("long", 2000, 200)):
            (path := folder / "table.csv").write_text(exports(rows, tags)[layout][0])
            columns = (list(range(1, tags + 1)), [0]) if layout == "wide" else ([2], [0, 1])
            ours = seconds(partial(split_by_us, path, *columns))
            # Only as text can cells hold words, decimal commas and grouped thousands.
            text, numbers = (
                seconds(partial(split_by_pyarrow, path, *columns, kind)) / ours
                for kind in (pa.string(), pa.float64())
            )
            print(f"{layout}, {tags} tags: pyarrow takes {text:.2f} of our time, {numbers:.2f} if typed")


if __name__ == "__main__":
    main()
