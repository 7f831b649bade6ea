"""Chromium, for the tests that open a page."""

import shutil

import pytest


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("Chromium is not installed; on Debian, run 'apt-get install chromium'")
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    with playwright.sync_playwright() as driver:
        launched = driver.chromium.launch(executable_path=path, args=["--disable-gpu"])
        yield launched
        launched.close()


@pytest.fixture
def open_file(browser):
    """Open a file. Afterwards, check that it logged nothing and asked for nothing else."""
    contexts, troubles = [], []

    def open_one(path, **options):
        contexts.append(browser.new_context(offline=True, **options))
        page = contexts[-1].new_page()
        page.set_default_timeout(60_000)

        def on_request(request):
            if request.url != path.as_uri() and not request.url.startswith("data:"):
                troubles.append(f"asked for {request.url}")

        page.on("request", on_request)
        page.on("console", lambda message: troubles.append(message.text))
        page.on("pageerror", lambda error: troubles.append(error.stack))
        page.on("dialog", lambda dialog: troubles.append(dialog.dismiss() or "a dialog opened"))
        page.goto(path.as_uri())
        return page

    yield open_one
    for context in contexts:
        context.close()
    assert troubles == []
