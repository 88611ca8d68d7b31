"""The manual against the code."""

import re
import tomllib

import pytest
from support import ROOT

from tools.reference.commands import all_commands
from vhetnet.cli import COMMANDS
from vhetnet.common.scenario import build_scenario

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    def anchors(path):
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"


def test_the_readme_leads_to_every_page():
    manual = (ROOT / "README.md").read_text().split("## Manual")[1]
    assert [page.name for page in PAGES[1:] if f"]({page.relative_to(ROOT)})" not in manual] == []


def test_the_shown_commands_have_real_flags_and_files():
    commands = all_commands()
    text = "".join(page.read_text() for page in PAGES).replace("\\\n", " ")
    shown = re.findall(rf"(?:^|`|\$ ) *vhetnet ({'|'.join(COMMANDS)})\b([^`#\n]*)", text, re.MULTILINE)
    assert {name for name, _ in shown} == set(COMMANDS)
    for name, arguments in shown:
        flags = {flag for option in commands[name].params for flag in (*option.opts, *option.secondary_opts)}
        assert set(re.findall(r"(?<!\S)--[a-z-]+", arguments)) <= flags, (name, arguments)
        assert all((ROOT / path).exists() for path in re.findall(r"(?:deploy|examples)/\S+", arguments)), arguments


def test_the_examples_work():
    def blocks(page, language):
        return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)

    assert build_scenario(tomllib.loads(blocks("reference.md", "toml")[0])).station("haps").antennas == (16, 16)
    assert build_scenario(tomllib.loads(blocks("methods.md", "toml")[0])).station("haps").backhaul.delay_ms == 5
