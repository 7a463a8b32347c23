"""The benchmarks' page and their code agree, and measuring one table touches no other."""

import importlib
import re
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def command(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return importlib.import_module("benchmarks.__main__")


def test_every_table_has_one_place_and_a_function(command):
    tables = command.page.tables()
    assert len(set(tables)) == len(tables)
    assert set(command.LONGEST) <= set(tables)
    for module, function in (table.split(".") for table in tables):
        source = (ROOT / "benchmarks" / f"{module}.py").read_text(encoding="utf-8")  # importing it needs the peers
        assert re.search(rf"^def {function}\(", source, re.MULTILINE)


def test_tables_written_at_once_are_all_kept(command, tmp_path, monkeypatch):
    names, path = [f"module.table{i}" for i in range(50)], tmp_path / "page.md"
    path.write_text("".join(f"Prose.\n<!-- table {name} -->{100 * 'old '}<!-- end -->\n" for name in names))
    monkeypatch.setattr(command.page, "PAGE", path)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(command.page.write, names, names))
    assert path.read_text() == "".join(f"Prose.\n<!-- table {name} -->\n\n{name}\n\n<!-- end -->\n" for name in names)


def test_the_rest_go_on_after_a_failure(command, monkeypatch):
    started = []

    def run(arguments, **options):
        started.append(arguments[-1])
        return subprocess.CompletedProcess(arguments, int(arguments[-1] == "stiff.solves"))

    monkeypatch.setattr(subprocess, "run", run)
    with pytest.raises(SystemExit, match=r"old tables: stiff\.solves$"):
        command.main(["stiff", "honesty.ratios"])
    assert started == ["honesty.ratios", "stiff.solves", "stiff.moments"]


def test_an_unknown_name_is_refused(command):
    with pytest.raises(ValueError, match="no benchmark stif;"):
        command.chosen(["stif"])


def test_numbers_have_two_digits(command):
    values = (0.0, 1.234e-5, 0.1, 9.97, 1234.5, 1024)
    assert [command.page.cell(value) for value in values] == ["0", "1.2e-5", "0.10", "10", "1,234", "1,024"]
