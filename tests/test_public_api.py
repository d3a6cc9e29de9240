"""Every public name is listed, documented, and in the manual's reference."""

import inspect
import re

import pytest
from pydantic import BaseModel

import optimizer
import profiler
from splitplan import runtime
from tests.helpers import ROOT

PACKAGES = pytest.mark.parametrize("package", [optimizer, profiler, runtime], ids=lambda package: package.__name__)


def functions(package):
    """Each public function, method and hand-written constructor, with its docstring."""
    for name in package.__all__:
        value = getattr(package, name)
        if inspect.isfunction(value):
            yield value, value.__doc__
        elif inspect.isclass(value):
            assert value.__doc__ and not value.__doc__.startswith(f"{name}("), name  # a dataclass makes one up
            if name in ("Splitter", "Client", "Bundle"):
                yield value.__init__, value.__doc__
            for base in set(value.__mro__) - {*BaseModel.__mro__, *ValueError.__mro__}:
                for key, member in vars(base).items():
                    member = getattr(member, "__func__", member)
                    is_method = inspect.isfunction(member) and member.__name__ == key  # not a field's default
                    if is_method and not key.startswith(("_", "model_")):
                        yield member, member.__doc__


@PACKAGES
def test_completion_sees_every_name(package):
    promised = (ROOT / "tests" / "public-interface.txt").read_text()
    assert set(dir(package)) >= set(re.findall(rf"^{package.__name__}\.(\w+)$", promised, re.M)) != set()
    assert not hasattr(package, "no_such_name")


@PACKAGES
def test_docstrings_give_every_argument_and_the_result(package):
    for function, text in functions(package):
        assert text, function.__qualname__
        signature, text = inspect.signature(function), inspect.cleandoc(text)
        described = re.findall(r"^    \**(\w+): ", text.partition("\nArgs:")[2].partition("\n\n")[0], re.M)
        assert described == [name for name in signature.parameters if name not in ("self", "cls")], function
        assert ("\nReturns:" in text) == (signature.return_annotation is not None), function


@PACKAGES
def test_the_reference_has_every_name_with_its_arguments(package):
    introduction, *sections = (ROOT / "docs" / "reference.md").read_text().split("\n## ")
    (page,) = [introduction + section for section in sections if section.startswith(f"{package.__name__}\n")]
    for name in package.__all__:
        if inspect.isfunction(value := getattr(package, name)):
            signature = inspect.signature(value)
            bare = [inspect.Parameter(each.name, each.kind) for each in signature.parameters.values()]
            name += str(inspect.Signature(bare))
        assert f"`{name}`" in page
