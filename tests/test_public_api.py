"""The top level exports what docs/api.md lists, with the signatures that it gives."""

import doctest
import inspect
import re
from dataclasses import fields
from pathlib import Path

import pytest

import napari_hessian_deconv as package
from napari_hessian_deconv.pipeline.keywords import Keywords

PAGE = Path(__file__).parent.parent / "docs" / "api.md"
NAMES = sorted(set(package.__all__) - {"__version__"})


def signature(name):
    """As the page gives it: without types, and with the settings as one."""
    thing = getattr(package, name)
    if name == "Settings":
        return "Settings(**settings)"
    if isinstance(thing, type) and issubclass(thing, Exception):
        return name
    shown, settings = [], [spec.name for spec in fields(package.Settings)]
    for one in inspect.signature(thing).parameters.values():
        if name in ("restore", "iterate", "calibrate") and one.name in settings:
            shown.append("**settings")
            break
        if one.kind is one.VAR_KEYWORD:
            shown.append(f"**{one.name}")
            break
        if one.kind is one.KEYWORD_ONLY and "*" not in shown:
            shown.append("*")
        default = repr(one.default).replace("<factory>", "...").replace("'", '"')
        shown.append(one.name if one.default is one.empty else f"{one.name}={default}")
    return f"{name}({', '.join(shown)})"


def test_the_page_gives_every_public_name_with_its_signature():
    listed = re.findall(r"^\| `([^`]+)` \|", PAGE.read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(map(signature, NAMES))


def test_type_checkers_see_every_setting_as_a_keyword():
    assert list(Keywords.__annotations__) == [spec.name for spec in fields(package.Settings)]


@pytest.mark.parametrize("name", ["restore", "iterate", "calibrate"])
def test_the_examples_in_the_help_run(name):
    text = getattr(package, name).__doc__
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, name, "", 0))
    assert result.attempted > 2 and not result.failed
