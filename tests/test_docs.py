import re
from pathlib import Path

import pytest
from botorch.utils.sampling import manual_seed

import botorch_boop
from botorch_boop.cli.arguments import parser

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
MANUAL = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [page for page in MANUAL if BLOCK.search(page.read_text("utf-8"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.rate(0.9)
def test_examples_run(page, tmp_path, monkeypatch):
    """A page's examples run in order, sharing their names, and raise no error or warning."""
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    with manual_seed(0):
        for block in BLOCK.findall(page.read_text("utf-8")):
            exec(compile(block, str(page), "exec"), names)


@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in re.findall(r"\]\(([^)#]*)(#([^)]*))?\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_every_option_says_what_it_does():
    """The reference is made from these words."""
    for command in parser()._subparsers._group_actions[0].choices.values():
        assert [action.dest for action in command._actions if not action.help] == []


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs/reference/botorch_boop.md").read_text("utf-8")
    assert sorted(re.findall(r"auto(?!module)\w+:: (\w+)", page)) == botorch_boop.__all__
