"""The page in the system's Chromium. BOUNDED_SEC_REQUIRE_BROWSER=1 forbids skipping these."""

import os
import re
import shutil

import pytest

PRINTED_WIDTH = 680  # of A4 inside the page's margins
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
# The tables and chart labels that do not fit their place.
CUT_OFF = """() => [...document.querySelectorAll("html, section > .scroll, svg text")]
    .filter(e => e.matches("text") ? e.getBoundingClientRect().x < 0
        : e.scrollWidth > e.clientWidth)
    .map(e => e.textContent.trim().slice(0, 60))"""


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if program is None:
        required = os.environ.get("BOUNDED_SEC_REQUIRE_BROWSER") == "1"
        (pytest.fail if required else pytest.skip)("there is no chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def visit(browser, tmp_path):
    """Open a page from a file. It may ask for nothing else, raise no dialog and log no error."""
    file, events = tmp_path / "report.html", []
    with browser.new_context(offline=True) as context:
        tab = context.new_page()
        tab.on("request", lambda request: events.append(request.url))
        tab.on("console", lambda message: events.append(message.text))
        tab.on("pageerror", events.append)
        tab.on("dialog", lambda dialog: (events.append(dialog.message), dialog.dismiss()))

        def open_page(page):
            file.write_text(page, encoding="utf-8")
            tab.goto(file.as_uri())
            return tab

        yield open_page
    assert events == [file.as_uri()]


def test_users_text_stays_text(visit, odd_page, odd_names):
    tab = visit(odd_page)
    assert sorted(tab.locator(".plan tbody th").all_inner_texts()) == sorted(odd_names)
    assert tab.title() == tab.inner_text("h1") == "</title><img src=x onerror=alert(1)>"
    assert tab.locator("script, img, b, link, iframe").count() == 0


@pytest.mark.parametrize("page", ["odd_page", "large_page", "full_page"])
def test_nothing_is_cut_off_wide_narrow_or_on_paper(visit, request, page):
    tab = visit(request.getfixturevalue(page))
    for width, media in (
        (1280, "screen"),
        (720, "screen"),
        (412, "screen"),
        (PRINTED_WIDTH, "print"),
    ):
        tab.emulate_media(media=media)
        tab.set_viewport_size({"width": width, "height": 800})
        assert tab.locator("script, img").count() == 0
        assert tab.evaluate(CUT_OFF) == [], (width, media)
        tiles = tab.locator(".tiles").bounding_box()
        assert tiles["y"] + tiles["height"] < 800, "the answer is on the first screen"
        assert tab.locator("#frontier polyline").bounding_box()["width"] > 0.4 * min(width, 960)


def test_a_large_network_prints_on_a_few_pages_and_unfolds_on_request(visit, large_page):
    tab = visit(large_page)
    assert 3 <= len(re.findall(rb"/Type\s*/Page\b", tab.pdf(format="A4"))) <= 10
    hidden = tab.locator("#payers details tbody tr").first
    assert not hidden.is_visible()
    tab.click("#payers summary")
    assert hidden.is_visible()
