from contextlib import closing
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from streamcast.daemon import http, page
from tests.support.browser import PATIENCE_MS, PHONE, Visit, chromium
from tests.support.snapshots import daemon_with, site_after, trained_site

AWKWARD_ID = '<img src=x onerror=alert(1)> & "Å"?'

expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def url(server):
    return f"http://127.0.0.1:{server.port}/"


def test_every_kind_of_site_reads_on_a_phone_and_loads_nothing_else(browser):
    snapshot = daemon_with(
        trained_site(id=AWKWARD_ID),
        replace(site_after(0), id="new" * 33),
        replace(site_after(20, silent_steps=9), id="silent"),
        replace(site_after(1, quantity="wind_speed"), id="mast"),
    )
    with closing(http.serve("127.0.0.1", 0, lambda: snapshot)) as server:
        visit = Visit(browser, url(server), PHONE, "dark")
        assert visit.page.locator("h2").all_inner_texts() == [site.id for site in snapshot.sites]
        badges = visit.page.locator(".badge").all_inner_texts()
        assert badges == ["ok", "stale", "stale", "warming up"]
        trained = visit.page.locator("section").first
        assert trained.locator("path.band").count() == 3
        assert trained.locator("path.persistence").first.bounding_box()["width"] > 100
        assert not visit.scrolls_sideways()
        assert visit.overlapping_labels() == []
        assert (visit.requested, visit.errors) == ({url(server)}, [])
        visit.page.close()


def test_it_refreshes_itself_and_says_when_the_daemon_is_gone(browser):
    with closing(http.serve("127.0.0.1", 0, lambda: daemon_with(site_after(3)))) as first:
        visit = Visit(browser, url(first))
        banner = visit.page.locator("#gone")
        expect(banner).to_be_hidden()
    expect(banner).to_be_visible()
    expect(banner).to_contain_text("out of date")
    with closing(http.serve("127.0.0.1", first.port, lambda: daemon_with(trained_site()))):
        expect(visit.page.locator(".badge")).to_have_text("ok")
        expect(banner).to_be_hidden()
        visit.page.close()


def test_a_large_fleet_is_a_table_with_the_troubled_sites_first(browser):
    sites = [trained_site(id=f"farm {number}") for number in range(199)]
    snapshot = daemon_with(*sites, replace(site_after(20, silent_steps=9), id=AWKWARD_ID))
    with closing(http.serve("127.0.0.1", 0, lambda: snapshot)) as server:
        visit = Visit(browser, url(server), PHONE)
        assert visit.page.locator("tbody tr").count() == 200
        assert not visit.scrolls_sideways()
        visit.page.locator("tbody a").first.click()
        expect(visit.page.locator("h2").first).to_have_text(AWKWARD_ID)
        visit.page.close()


@pytest.mark.parametrize(
    ("fault", "text"),
    [
        ({"connected": False}, "Not connected"),
        ({"subscribed": False}, "not subscribed"),
        ({"store_writable": False}, "cannot be written"),
        ({"stuck_loops": ("intake",)}, "no progress: intake"),
    ],
)
def test_the_daemons_faults_are_shown(fault, text):
    assert text in page.render(daemon_with(site_after(3), **fault))
    assert text not in page.render(daemon_with(site_after(3)))


def test_an_unknown_site_is_named_as_text():
    assert "no site &#x27;&lt;b&gt;&#x27;" in page.render(daemon_with(site_after(3)), "<b>")
