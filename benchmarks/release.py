"""Timing a piece of work under release 0.1.0, which is checked out from git and run in a process of its own."""

import functools
import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import torch

COMMIT = "c963058"
ROOT = Path(__file__).parents[1]
_CHILD = """
import pickle, sys, warnings, torch
from benchmarks.harness import best_time
warnings.simplefilter("ignore")
torch.set_num_threads({threads})
with open(sys.argv[1], "rb") as stream:
    work = pickle.load(stream)
with open(sys.argv[1], "wb") as stream:
    pickle.dump(best_time(work, {repeats}), stream)
"""


@functools.cache
def _checkout():
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.run(["git", "archive", COMMIT, "torchmeso"], cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder.name, filter="data")
    return folder


def under_release(work, repeats=1):
    """`best_time(work, repeats)` with the release as `torchmeso`.

    `work` is a function from a module other than `__main__`, or a partial of one, and returns plain data.
    """
    folder = Path(_checkout().name)
    (folder / "work.pickle").write_bytes(pickle.dumps(work))
    path = os.pathsep.join(map(str, [folder, ROOT, ROOT / "examples"]))
    script = _CHILD.format(threads=torch.get_num_threads(), repeats=repeats)
    subprocess.run(
        [sys.executable, "-c", script, "work.pickle"], cwd=folder, env=os.environ | {"PYTHONPATH": path}, check=True
    )
    return pickle.loads((folder / "work.pickle").read_bytes())
