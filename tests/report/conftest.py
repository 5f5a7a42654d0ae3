import shutil

import browsing
import pytest
from playwright.sync_api import sync_playwright

OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    if (program := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("Chromium is not on the PATH")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=OFFLINE)


@pytest.fixture
def report(browser):
    """A laptop's screen, far from UTC. The page may log no error, and ask for nothing but its own file."""
    context = browser.new_context(
        viewport={"width": 1280, "height": 720}, timezone_id="Asia/Tokyo", offline=True
    )
    page, faults = context.new_page(), []
    page.on("pageerror", faults.append)
    page.on("popup", faults.append)
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on(
        "request", lambda asked: asked.url.startswith(("file:", "blob:", "data:")) or faults.append(asked.url)
    )
    yield browsing.Report(page)
    context.close()
    assert not faults


@pytest.fixture(scope="session")
def swarm():
    return browsing.result()


@pytest.fixture(scope="session")
def written(swarm, tmp_path_factory):
    """The swarm's report, with swell a thousand times the weak event."""
    path = tmp_path_factory.mktemp("report") / "report.html"
    swarm.report(path, recording=browsing.recording(swarm, swell=1e3), traces_of=[swarm.ids[2]])
    return path
