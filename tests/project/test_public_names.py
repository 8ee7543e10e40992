"""Every public name documents its arguments, result and errors, and has an example.

`--doctest-modules` runs the examples.
"""

import ast
import builtins
import doctest
import functools
import importlib
import inspect
import re
import sys
from pathlib import Path

import pytest

import jsp

PACKAGE = Path(jsp.__file__).parent
REFERENCE = Path(__file__).parents[2] / "docs" / "reference"
MODULES = [
    "jsp",
    *sorted(f"jsp.{p.stem}" for p in PACKAGE.glob("[!_]*") if p.stem != "py"),
]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in map(importlib.import_module, MODULES)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
SECTION = re.compile(r"^([A-Z]\w+):\n((?:(?:    .*)?\n)+)", re.MULTILINE)


def sections(thing):
    return dict(SECTION.findall(f"{inspect.getdoc(thing) or ''}\n"))


def undocumented(function, described):
    """The parameters that `Args` omits, or the entries that name no parameter."""
    entries = set(re.findall(r"^    \**(\w+):", described, re.MULTILINE))
    # A wrapper may advertise a longer signature than the one it has.
    names = inspect.getargs(inspect.unwrap(function).__code__)
    return sorted(
        entries ^ {*names.args, names.varargs, names.varkw} - {"self", "cls", None}
    )


def faults_of_function(function, *, method=False):
    found = sections(function)
    wanted = [] if method else ["Raises", "Examples"]
    if function.__annotations__.get("return", "missing") not in (None, "None"):
        wanted.append("Returns")
    faults = [f"no {name}" for name in wanted if name not in found]
    wrong = undocumented(function, found.get("Args", ""))
    return faults + [f"Args disagrees on {name}" for name in wrong]


def methods(cls):
    """Those written in jsp. scikit-learn wraps some, and documents its own."""
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        member = inspect.unwrap(getattr(member, "fn", member))
        public = name == "__call__" or not name.startswith("_")
        if (
            public
            and inspect.isfunction(member)
            and member.__module__.startswith("jsp")
        ):
            yield name, member


def faults_of_class(cls):
    found = sections(cls)
    faults = [f"no {name}" for name in ("Attributes", "Examples") if name not in found]
    if hasattr(cls, "get_params"):
        wrong = undocumented(cls.__init__, found.get("Args", ""))
        faults += [f"Args disagrees on {name}" for name in wrong]
        if "Raises" not in found | sections(cls.fit):
            faults.append("no Raises")
    for name, method in methods(cls):
        faults += [f"{name}: {f}" for f in faults_of_function(method, method=True)]
    return faults


def unknown_names(docstring):
    """The names that an example uses and neither imports nor defines."""
    examples = doctest.DocTestParser().get_examples(docstring)
    used, defined = set(), set(dir(builtins))
    for node in ast.walk(ast.parse("".join(each.source for each in examples))):
        if isinstance(node, ast.Name):
            (used if isinstance(node.ctx, ast.Load) else defined).add(node.id)
        elif isinstance(node, ast.alias):
            defined.add((node.asname or node.name).partition(".")[0])
        elif isinstance(node, ast.arg | ast.FunctionDef | ast.ClassDef):
            defined.add(node.arg if isinstance(node, ast.arg) else node.name)
    return sorted(used - defined)


@functools.cache
def collected(module):
    found = doctest.DocTestFinder().find(sys.modules[module])
    return {test.docstring for test in found if test.examples}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented_in_full(name):
    thing = PUBLIC[name]
    check = faults_of_class if inspect.isclass(thing) else faults_of_function
    assert check(thing) == []


@pytest.mark.parametrize("name", PUBLIC)
def test_its_example_is_run_and_can_be_pasted(name):
    thing = PUBLIC[name]
    assert thing.__doc__ in collected(thing.__module__)
    assert unknown_names(thing.__doc__) == []


def test_the_reference_lists_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in REFERENCE.glob("*.md"))
    listed = set(re.findall(r"^::: ([\w.]+)", pages, re.MULTILINE))
    assert not [name for name in PUBLIC if not {name, name.rpartition(".")[0]} & listed]


def test_the_checks_notice_what_is_missing():
    def double(x, times=2) -> int:
        """Multiply.

        Args:
            x: A number.
            factor: Another.

        Examples:
            >>> double(jnp.ones(1))  # doctest: +SKIP
        """

    assert unknown_names(double.__doc__) == ["double", "jnp"]
    assert faults_of_function(double) == [
        "no Raises",
        "no Returns",
        "Args disagrees on factor",
        "Args disagrees on times",
    ]
