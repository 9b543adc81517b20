"""The API reference is complete and current."""

from dataclasses import dataclass

import pytest

from docs import make_api


def test_the_reference_is_what_the_docstrings_give():
    written = {path.name: path.read_text("utf-8") for path in make_api.FOLDER.glob("*.md")}
    wanted = make_api.pages()  # raises if a public name has no docstring
    stale = [name for name in written | wanted if written.get(name) != wanted.get(name)]
    assert stale == [], "Run python docs/make_api.py"


@dataclass
class Bare:
    size: int


class Partial:
    """Described, unlike its method."""

    __module__ = "sysrisk_cvx.trial"

    def method(self): ...


@pytest.mark.parametrize("item", [Bare, Partial, Partial.method])
def test_a_public_name_without_a_docstring_is_refused(item):
    with pytest.raises(ValueError, match="has no docstring"):
        make_api.section("sr.", item.__name__, item)
