"""The manual against the code."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_troubleshooting_lists_the_codes_of_the_source_in_order():
    listed = re.findall(r"^\| `\[(.+?)\]`", (ROOT / "docs/troubleshooting.md").read_text(), re.M)
    source = "".join(file.read_text() for file in (ROOT / "inekf_ros").rglob("*.py"))
    assert listed == sorted(listed)
    assert all(f'"{code}"' in source or f"[{code}]" in source for code in listed)
    assert set(re.findall(r'"([a-z]+(?:-[a-z]+)+)",\s+f?"', source)) <= set(listed)


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_links_lead_to_headings():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", page.read_text()):
            text = (page.parent / (target or page.name)).read_text()
            headings = re.findall(r"^#+ (.+)", text, re.M)
            anchors = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
            assert anchor in anchors, f"{page.name} links to {target}#{anchor}"


def test_the_readme_leads_to_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text() for page in PAGES[1:])
