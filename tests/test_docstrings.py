"""Every public class and function has an example in its docstring, which runs and prints what it shows."""

import doctest

import pytest

import torchmeso as tm

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (tm, tm.laws, tm.points, tm.models, tm.plot)
    for name in module.__all__
    if callable(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, tmp_path, monkeypatch, on_cpu):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}):
        runner.run(test)
    assert runner.tries > 0 and runner.failures == 0
