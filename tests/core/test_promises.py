"""Every released name is still there, and takes the calls that it took. Additions are allowed.

Run as a script, this prints the table of the `torchmeso` that it imports: do that once for each release.
"""

import ast
import inspect
import json
import textwrap
from inspect import Parameter
from pathlib import Path

import pytest

import torchmeso as tm

TABLES = sorted(Path(__file__).parent.glob("released-*.json"))
PROTOCOLS = {"__call__", "__float__", "__getitem__", "__iter__", "__len__"}


def arguments(function):
    """As Python writes them, without annotations and private ones: `a, /, b=1, *, c=None`."""
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=Parameter.empty) for p in parameters if not p.name.startswith("_")]
    written = ast.parse(f"def f{inspect.Signature(plain)}: ...").body[0].args
    return ast.unparse(written)


def own_members(cls):
    """What the library's classes define, annotate or assign to `self`; not what comes from torch."""
    names = set()
    for base in cls.__mro__:
        if base.__module__.startswith("torchmeso"):
            names |= {*vars(base), *inspect.get_annotations(base)}
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
                if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                    names |= {node.attr} if ast.unparse(node.value) == "self" else set()
    return names


def interface(inherited=False):
    """From each public name to its arguments; to `None` for an attribute, and for `Class is Base`."""
    table = {}
    for module in (tm, tm.laws, tm.points, tm.models, tm.plot):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            table[path] = arguments(value) if inspect.isfunction(value) else None
            if not inspect.isclass(value):
                continue
            if inspect.isfunction(value.__init__):
                table[path] = arguments(value)
            for base in value.__mro__[1:-1]:
                if base.__module__ not in ("abc", "typing") and "._" not in base.__module__:
                    table[f"{path} is {base.__name__}"] = None
            for member in sorted(own_members(value) | set(dir(value) if inherited else ())):
                if not member.startswith("_") or member in PROTOCOLS:
                    found = getattr(value, member, None)
                    plain = inspect.isfunction(found) or inspect.ismethod(found)
                    ours = plain and (found.__module__.startswith("torchmeso") or not inherited)
                    table[f"{path}.{member}"] = arguments(found) if ours else None
    return table


def parsed(text):
    """Each argument's name, kind, position if it has one, and default."""
    written = ast.parse(f"def f({text}): ...").body[0].args
    ordered = [(a, "position") for a in written.posonlyargs] + [(a, "either") for a in written.args]
    defaults = [None] * (len(ordered) - len(written.defaults)) + written.defaults
    rows = [(a.arg, kind, i, default) for i, ((a, kind), default) in enumerate(zip(ordered, defaults, strict=True))]
    rows += [(a.arg, "keyword", None, d) for a, d in zip(written.kwonlyargs, written.kw_defaults, strict=True)]
    rows += [("", "*", len(ordered), ast.Constant(()))] if written.vararg else []
    rows += [("", "**", None, ast.Constant(()))] if written.kwarg else []
    return {(*row, default and ast.unparse(default)) for *row, default in rows}


def keeps(old, new):
    if old is None or new is None:
        return old is new
    return parsed(old) <= parsed(new) and all(default for *_, default in parsed(new) - parsed(old))


@pytest.mark.parametrize("table", TABLES, ids=lambda path: path.stem)
def test_released_names_and_arguments_stay(table):
    released, now = json.loads(table.read_text()), interface(inherited=True)
    assert [name for name in released if name not in now] == []
    assert {name: (old, now[name]) for name, old in released.items() if not keeps(old, now[name])} == {}


def test_only_additions_pass():
    assert TABLES
    old = "a, b=1, *, c=None"
    assert keeps(old, old) and keeps(old, "a, b=1, e=2, *, d=0, c=None")
    for new in [
        "a, b=2, *, c=None",
        "x, b=1, *, c=None",
        "a, *, b=1, c=None",
        "a, /, b=1, *, c=None",
        "a, e=2, b=1, *, c=None",
        "a, b=1, *, c=None, d",
        "a, b=1",
        None,
    ]:
        assert not keeps(old, new)


if __name__ == "__main__":
    print(json.dumps(interface(), indent=0))
