"""The API reference, help() and Jupyter all read a class's signature."""

import inspect
import pydoc
import re

import pytest

import spreg_panel_gmm as gmm


@pytest.mark.parametrize("name", [name for name in gmm.__all__ if name.startswith("GM_")])
def test_a_class_shows_its_constructors_signature(name):
    cls = getattr(gmm, name)
    expected = list(inspect.signature(cls.__init__).parameters.values())[1:]
    assert list(inspect.signature(cls).parameters.values()) == expected
    assert list(cls.__signature__.parameters.values()) == expected  # what Sphinx reads first
    # From Python 3.13 on, help() gives each argument a line.
    assert re.search(rf"{name}\([\s|]*y\b", pydoc.render_doc(cls, renderer=pydoc.plaintext))


def test_a_users_subclass_shows_its_own():
    class Inherits(gmm.GM_Panel):
        pass

    class Overrides(gmm.GM_Panel):
        def __init__(self, sample, *, label=""):
            super().__init__(sample.y, sample.x, sample.w, name_ds=label)

    assert inspect.signature(Inherits) == inspect.signature(gmm.GM_Panel)
    assert str(inspect.signature(Overrides)) == "(sample, *, label='')"
