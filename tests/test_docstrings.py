"""Every public name is documented. pytest runs the examples themselves as doctests."""

import inspect
import re

import pytest

import jaxclust

MODULES = [jaxclust, *(getattr(jaxclust, name) for name in jaxclust._SUBMODULES)]
PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
FUNCTIONS = [name for name, value in PUBLIC.items() if not inspect.isclass(value)]


def section(docstring, title):
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)+)", docstring + "\n", re.MULTILINE)
    return found[1] if found else ""


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_arguments_result_and_example(name):
    docstring = inspect.getdoc(PUBLIC[name])
    described = re.findall(r"^    \**(\w+):", section(docstring, "Args"), re.MULTILINE)
    assert sorted(described) == sorted(inspect.signature(PUBLIC[name]).parameters)
    assert section(docstring, "Returns").strip()
    assert re.search(rf">>> .*\b{name.split('.')[-1]}\(", section(docstring, "Examples"))


def test_every_class_has_a_docstring_of_its_own():
    assert [name for name, value in PUBLIC.items() if not value.__doc__] == []
