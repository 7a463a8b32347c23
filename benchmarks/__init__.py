"""Speed and accuracy beside peers: `python -m benchmarks --help`. docs/benchmarks.md has the methods and the results.

A table is a generator that yields its header and then its rows. `page` finds it by the markers on that page.
"""

import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "examples"))  # the reference problems
