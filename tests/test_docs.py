"""The manual's links lead somewhere, and what it quotes of the product exists."""

import ast
import re
from importlib import import_module
from pathlib import Path

import pytest
import yaml

from hippoflow import __version__, errors

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "hippoflow/data/NOTICE.md", *sorted(ROOT.glob("docs/**/*.md"))]


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))


def links(page):
    """The file and the anchor of each link within the project."""
    for target in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        file, _, anchor = target.partition("#")
        yield (page.parent / file).resolve() if file else page.resolve(), anchor


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def rows(page, first_heading):
    """The cells of every table whose first column has this heading."""
    tables = re.findall(rf"(?m)^\| {first_heading} \|.*\n.*\n((?:\|.*\n)+)", prose(ROOT / page))
    assert tables, f"{page} has no table of {first_heading}"
    return [line.strip("|").split("|") for table in tables for line in table.splitlines()]


def quoted(cell):
    return re.findall(r"`([^`]+)`", cell)


def source_texts():
    """Every string in the source but its docstrings, with `…` for what an f-string fills in."""
    texts = []
    for folder in ("hippoflow", "interfaces", "nodes", "pipelines"):
        for path in (ROOT / folder).rglob("*.py"):
            nodes = list(ast.walk(ast.parse(path.read_bytes())))
            docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
            for node in nodes:
                if isinstance(node, ast.JoinedStr):
                    parts = (p.value if isinstance(p, ast.Constant) else "…" for p in node.values)
                    texts.append("".join(parts))
                elif isinstance(node, ast.Constant) and node not in docstrings:
                    texts.append(str(node.value))
    return "\n".join(texts)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    broken = [
        f"{file.name}#{anchor}"
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


def test_the_readme_leads_to_every_page():
    listed = {file for file, _ in links(ROOT / "README.md")}
    assert [page.name for page in PAGES[1:] if page.resolve() not in listed] == []


def test_each_message_in_the_faq_is_one_that_the_source_can_give():
    messages = [message for cells in rows("docs/faq.md", "message") for message in quoted(cells[0])]
    source = source_texts()
    assert len(messages) > 10
    assert [message for message in messages if message not in source] == []


def test_the_faq_gives_each_errors_exit_code():
    stated = {
        name: int(cells[0]) for cells in rows("docs/faq.md", "code") for name in quoted(cells[2])
    }
    kinds = [kind for kind in vars(errors).values() if hasattr(kind, "exit_code")]
    assert stated == {kind.__name__: kind.exit_code for kind in kinds}


def test_every_public_name_imports():
    for module, names in rows("docs/python.md", "module"):
        found = import_module(*quoted(module))
        assert [name for name in quoted(names) if not hasattr(found, name)] == []


def test_the_citation_is_of_this_release():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == __version__
