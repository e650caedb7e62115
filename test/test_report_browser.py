"""The pages in a real Chromium, at a desktop's width and a phone's."""

import shutil

import pytest
from conftest import unavailable
from playwright.sync_api import sync_playwright
from test_report import STORED, compare, noisy_hour

from inekf_ros.offline.report.index import write_index
from inekf_ros.offline.report.overview import Overview, overview_of

_QUIET = "--disable-background-networking", "--disable-component-update", "--disable-quic"
_DECODED = """() => Promise.all([...document.images].map(image =>
    image.decode().then(() => image.naturalWidth > 0 && image.clientWidth > 250)))"""
_OVERFLOWING = """() => [...document.querySelectorAll('html, body *')]
    .filter(part => part.scrollWidth > part.clientWidth + 1 && part.clientWidth)
    .map(part => part.tagName)"""


@pytest.fixture(scope="module")
def browser():
    found = filter(None, map(shutil.which, ("chromium", "google-chrome", "chromium-browser")))
    if (path := next(found, None)) is None:
        unavailable("needs Chromium or Chrome on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_QUIET)


@pytest.fixture(scope="module")
def folder(browser, tmp_path_factory):
    folder = noisy_hour(tmp_path_factory.mktemp("hour"), 1)
    assert compare(folder, STORED / "with_truth", folder / "both.html") == 0
    return folder


@pytest.mark.parametrize("name", ["report.html", "both.html"])
def test_the_page_shows_offline_and_fits(browser, folder, name):
    page, address = browser.new_page(offline=True), (folder / name).as_uri()
    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.goto(address)
    page.evaluate("document.querySelector('details').open = true")
    for width in 1280, 340:
        page.set_viewport_size({"width": width, "height": 700})
        assert page.evaluate(_DECODED) == [True] * 15
        assert page.evaluate(_OVERFLOWING) == []
    titles = page.locator("h2").all_inner_texts()
    assert titles[0].endswith("Only with care.")
    assert titles[titles.index("Checks") - 1].endswith("Findings")
    assert titles.index("Checks") < titles.index("Path from above")
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert complaints == []


def test_the_index_fits_and_its_links_lead_to_the_reports(browser, folder, tmp_path):
    odd = shutil.copytree(folder, tmp_path / "a #1?%41 <b>")
    write_index(tmp_path, [overview_of(odd), Overview("bad", "x" * 300, error="y" * 300)], [])
    page = browser.new_page(offline=True, viewport={"width": 340, "height": 700})
    page.goto((tmp_path / "index.html").as_uri())
    assert "HTML" not in page.evaluate(_OVERFLOWING)  # only the table scrolls
    page.get_by_role("link", name=odd.name).click()
    page.wait_for_url("**/report.html")
    assert page.locator("h1").inner_text() == "Can I trust this run?"
