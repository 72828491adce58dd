import runpy
from pathlib import Path

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "make_api.py"))


def test_the_page_is_current():
    assert SCRIPT["PAGE"].read_text() == SCRIPT["page"](), "Run python docs/make_api.py"


def test_a_section_of_a_docstring_becomes_a_list():
    docstring = "Adds ``a``.\n\nParameters\n----------\na, b\n    Two\n    numbers.\nc\n    More."
    expected = "Adds `a`.\n\n**Parameters**\n\n- `a`, `b`: Two numbers.\n- `c`: More."
    assert SCRIPT["markdown"](docstring) == expected
