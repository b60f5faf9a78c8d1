import re
from urllib.parse import unquote, urlsplit

import pytest

from tests.docs.manual import ROOT, text_of, tokens_of

DOCS = sorted(path.relative_to(ROOT).as_posix() for path in (ROOT / "docs").rglob("*.md"))


def links(page):
    inline = [child for token in tokens_of(page) for child in token.children or []]
    targets = [
        token.attrs.get("href") or token.attrs["src"] for token in inline if token.type in ("link_open", "image")
    ]
    return [link for link in map(urlsplit, targets) if not link.scheme]


def anchors(page):
    """As GitHub makes them."""
    tokens = tokens_of(page)
    headings = [tokens[k + 1].content for k, token in enumerate(tokens) if token.type == "heading_open"]
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", ["README.md", "cases/README.md", *DOCS])
def test_every_link_leads_to_a_file_and_to_one_heading(page):
    def resolves(link):
        target = (ROOT / page).parent / unquote(link.path) if link.path else ROOT / page
        return target.is_file() and (not link.fragment or anchors(target).count(unquote(link.fragment)) == 1)

    assert [link.geturl() for link in links(page) if not resolves(link)] == []


def test_the_readmes_table_has_every_page():
    rows = "\n".join(line for line in text_of("README.md").splitlines() if line.startswith("|"))
    assert sorted(re.findall(r"\]\((docs/.*?)\)", rows)) == DOCS


def test_the_code_cites_only_pages_that_exist():
    folders = "tieline", "area_node", "coordinator", "benchmarks", "services", "tests"
    sources = [path for folder in folders for path in (ROOT / folder).rglob("*.py")]
    cited = {page for path in sources for page in re.findall(r"docs/[\w/-]+\.md", text_of(path))}
    assert cited
    assert cited <= set(DOCS)


def test_the_architecture_names_every_package_and_only_files_that_exist():
    page = text_of("docs/architecture.md")
    packages = {path.parent.name for path in (ROOT / "tieline").glob("*/__init__.py")}
    assert packages - set(re.findall(r"`(\w+)`", page.split("## One scan")[0])) == set()
    files = re.findall(r"`(\w+/[\w/]+\.py)`", page)
    assert files
    assert [name for name in files if not ((ROOT / name).exists() or (ROOT / "tieline" / name).exists())] == []
