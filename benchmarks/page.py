"""Makes what stands between `<!-- table MODULE.FUNCTION -->` and `<!-- end -->` in docs/benchmarks.md."""

import fcntl
import importlib
import platform
import re
import sys
from pathlib import Path

from benchmarks import ROOT

PAGE = ROOT / "docs" / "benchmarks.md"
MARKED = re.compile(r"<!-- table (\S+) -->.*?<!-- end -->", re.DOTALL)


def tables():
    return MARKED.findall(PAGE.read_text(encoding="utf-8"))


def cell(value):
    """Two significant digits, or a whole number: times vary by more than a third digit."""
    if isinstance(value, float) and 0 < abs(value) < 10:
        value = f"{value:#.2g}".rstrip(".")
    elif isinstance(value, int | float):
        value = f"{value:,.0f}"
    return str(value).replace("e-0", "e-")


def markdown(header, *rows):
    for row in rows:
        if len(row) != len(header):
            raise ValueError(f"The row {row} does not fit the header {header}.")
    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in [header, ["---"] * len(header), *rows])


def write(table, text):
    """Replace one table. The lock spans reading and writing, so that no other process's table is lost."""
    marked = f"<!-- table {table} -->\n\n{text}\n\n<!-- end -->"
    with PAGE.open("r+", encoding="utf-8") as stream:
        fcntl.flock(stream, fcntl.LOCK_EX)
        updated = MARKED.sub(lambda found: marked if found[1] == table else found[0], stream.read())
        stream.seek(0)
        stream.write(updated)
        stream.truncate()


def processor():
    listing = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    return found[1] if found else platform.machine()


def measure(table):
    import torch  # not above: the process that hands out the work does without it

    module, function = table.split(".")
    torch.manual_seed(0)
    text = markdown(*getattr(importlib.import_module(f"benchmarks.{module}"), function)())
    threads, version = torch.get_num_threads(), torch.__version__.split("+")[0]
    text += f"\n\n*`{table}`: {processor()}, {threads} thread{'s' * (threads > 1)}, torch {version}*"
    print(f"\n{text}\n", flush=True)
    write(table, text)


if __name__ == "__main__":
    measure(sys.argv[1])
