"""The page, in a real browser."""

import csv
import re
import ssl
import threading
from contextlib import closing, contextmanager
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from streamcast.charts.text import percent
from streamcast.engine.portfolio import PortfolioSite
from streamcast.settings.metrics import MetricsSettings
from streamcast.store.archive import Archive
from streamcast.web import http
from streamcast.web.page import past
from streamcast.web.page.overview import page
from streamcast.web.snapshot import RebuildProgress
from tests.support import farm
from tests.support.browser import DESKTOP, PATIENCE_MS, PHONE, Visit, chromium
from tests.support.certificates import make_certificate
from tests.support.client import ask
from tests.support.snapshots import (
    SCHEDULES,
    archive_with,
    busy_history,
    busy_site,
    daemon_with,
    portfolio_without,
    renamed,
    site_after,
    trained_site,
)

AWKWARD_ID = """<img src=x onerror=alert(1)> & "Å"'?"""

expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")
def browser():
    with chromium("--ignore-certificate-errors") as browser:  # the proxy signs its own
        yield browser


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    return archive_with(tmp_path_factory.mktemp("state"), renamed(busy_site(), AWKWARD_ID))


@pytest.fixture
def daemon(archive, browser):
    """Its site's newest interval ends on 6 January 2014 at 05:30 in India."""
    state = SimpleNamespace(sites=[renamed(busy_site(), AWKWARD_ID)], settings=MetricsSettings())
    arguments = (lambda: daemon_with(*state.sites), archive, lambda: state.settings)
    with closing(http.serve("127.0.0.1", 0, *arguments)) as state.server:
        state.url = f"http://127.0.0.1:{state.server.port}/"
        yield state
        for context in browser.contexts:
            context.close()


def refresh(visit):
    """As when the tab is looked at again, which spares the wait for the timer."""
    visit.page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


def megawatts(kw):
    return f"{kw / 1000:.2f} MW"


@pytest.mark.parametrize("viewport", [PHONE, DESKTOP], ids=["phone", "desktop"])
def test_every_kind_of_site_reads_well_and_loads_nothing_else(browser, daemon, viewport):
    daemon.sites[0] = replace(daemon.sites[0], rebuild=RebuildProgress(0.4, "of an import"))
    daemon.sites += (
        replace(site_after(0), id="new" * 33),
        replace(site_after(20, silent_steps=9), id="silent"),
        replace(site_after(1, quantity="wind_speed"), id="mast"),
    )
    visit = Visit(browser, daemon.url, viewport, "dark")
    assert visit.page.locator(".fleet tbody a").first.inner_text() == "silent"
    assert visit.page.locator("h3").all_inner_texts() == [
        "Schedule intraday",
        "Schedule day-ahead",
        "The past",
        "Money: intraday",
        "Money: day-ahead",
        "The providers' league",
        "Accuracy by lead",
        "What the forecast rests on",
    ]
    assert visit.page.locator("progress").evaluate("bar => bar.position") == 0.4
    for site in daemon.sites:
        if site is not daemon.sites[0]:
            visit.page.goto(f"{daemon.url}?site={site.id}")
        expect(visit.page.locator("h2").last).to_have_text(site.id)
        assert visit.blank_charts() == []
        assert not visit.scrolls_sideways()
    assert {url.partition("?")[0] for url in visit.requested} == {daemon.url}
    assert visit.errors == []


def test_yesterdays_miss_a_day_ahead_can_be_read_zoomed_and_shared(browser, daemon):
    visit = Visit(browser, daemon.url, timezone_id="America/Denver")
    section = visit.page.locator("#past")
    section.get_by_role("link", name="Yesterday").click()
    expect(section.locator("header")).to_contain_text("4 Jan, 23:30 to 6 Jan, 00:30 IST")
    lead = section.get_by_role("link", name="24 h")
    lead.scroll_into_view_if_needed()
    place = lead.bounding_box()
    lead.click()
    expect(section.locator("figcaption")).to_contain_text("24 h earlier")
    assert lead.bounding_box() == place

    shared = Visit(browser, visit.page.url)
    area, readout = shared.page.locator("#past .area"), shared.page.locator("#past .readout")
    expect(area.locator("canvas")).to_be_visible()
    area.press("Home")
    area.press("ArrowRight")
    hour = 3 * 24 + 19
    expect(readout).to_contain_text("5 Jan 2014, 00:30 to 01:30")
    expect(readout).to_contain_text("measured" + megawatts(farm.power_kw(5)[6 * hour :][:6].mean()))
    expect(readout).to_contain_text("forecast" + megawatts(busy_history()[2][hour - 24].mean[23]))

    box = shared.page.locator("#past .u-over").bounding_box()
    shared.page.mouse.move(box["x"] + 0.41 * box["width"], box["y"] + 50)
    expect(readout).to_contain_text("09:30 to 10:30")
    shared.page.mouse.down()
    shared.page.mouse.move(box["x"] + 0.59 * box["width"], box["y"] + 50, steps=3)
    shared.page.mouse.up()
    expect(shared.page.locator("#past header")).to_contain_text("5 Jan, 09:30 to 14:30 IST")
    shared.page.go_back()
    expect(shared.page.locator("#past header")).to_contain_text("4 Jan, 23:30")
    shared.page.get_by_label("Any lead").fill("37h")
    shared.page.keyboard.press("Enter")
    expect(shared.page.locator("#past figcaption")).to_contain_text("37 h earlier")
    assert visit.errors + shared.errors == []


def test_the_days_ahead_and_the_upload_file_are_those_of_the_sites_zone(browser, daemon):
    visit, forecast = Visit(browser, daemon.url), busy_site().forecast
    tomorrow = visit.page.locator(".days li", has_text="Tomorrow")
    halves = forecast.mean.repeat(2)
    assert float(tomorrow.locator("b").inner_text()) == pytest.approx(
        halves[37:85].sum() / 2000, abs=0.2
    )
    expect(tomorrow).to_contain_text("storm, 70")
    with visit.page.expect_download() as download:
        visit.page.get_by_role("link", name="Upload file of day-ahead for 2014-01-06").click()
    rows = [*csv.DictReader(download.value.path().read_text().splitlines())]
    assert (len(rows), rows[0]["start"]) == (24, "2014-01-06T00:00:00+05:30")
    filed = [point["value"] / 1000 for point in busy_site().schedules[1].message["points"]]
    assert [float(row["value_mw"]) for row in rows] == pytest.approx(filed)
    expect(visit.page.locator(".schedule").last).to_contain_text("3 h 30 min")


@contextmanager
def tls_proxy(directory, port):
    """Passes /wind/... on to the daemon, with the browser's own headers."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if not self.path.startswith("/wind/"):
                return self.send_error(404)
            try:
                reply = ask(port, self.path.removeprefix("/wind"), headers=dict(self.headers))
            except ConnectionError:
                return self.send_error(502)
            self.send_response(reply.status)
            for name, value in reply.headers.items():
                if name.lower() != "transfer-encoding":
                    self.send_header(name, value)
            self.end_headers()
            return self.wfile.write(reply.body)

    make_certificate(directory, "proxy", address="127.0.0.1", key_usage=False)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(directory / "proxy.crt", directory / "proxy.key")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as proxy:
        proxy.socket = context.wrap_socket(proxy.socket, True, do_handshake_on_connect=False)
        threading.Thread(target=proxy.serve_forever, args=(0.01,), daemon=True).start()
        yield f"https://anyone:secret@127.0.0.1:{proxy.server_port}/wind/"
        proxy.shutdown()


def test_it_works_with_a_token_behind_a_proxy_with_tls_under_a_path(browser, daemon, tmp_path):
    daemon.settings = MetricsSettings(token="secret")
    with tls_proxy(tmp_path, daemon.server.port) as url:
        visit = Visit(browser, url)
        visit.page.get_by_text("The draft as a table").last.click()
        daemon.sites[0] = replace(daemon.sites[0], clock_problem="it is 5 minutes behind")
        visit.page.get_by_role("link", name="30 days").click()
        expect(visit.page.locator(".problems").last).to_contain_text("It is 5 minutes behind.")
        expect(visit.page.locator("details[open] tbody tr")).to_have_count(24)
        with visit.page.expect_download() as download:
            visit.page.get_by_role("link", name="Measured", exact=True).click()
        assert len(download.value.path().read_text().splitlines()) == 1 + 120
        assert visit.errors == []
        daemon.server.close()
        refresh(visit)
        expect(visit.page.locator("#gone")).to_contain_text("proxy answers in place of streamcast")


def test_the_banner_gives_the_cause_the_remedy_and_the_sites_zone(browser, daemon, tmp_path):
    visit = Visit(browser, daemon.url, timezone_id="America/Denver")
    banner = visit.page.locator("#gone")
    for settings, words in (
        (MetricsSettings(token="new"), r"\d IST\. The token has changed\. Reload"),
        (MetricsSettings(token_file=tmp_path / "lost"), "cannot read its token file"),
    ):
        daemon.settings = settings
        refresh(visit)
        expect(banner).to_contain_text(re.compile(words))
    daemon.server.close()
    refresh(visit)
    expect(banner).to_contain_text("does not answer. Check")
    with closing(http.serve("127.0.0.1", daemon.server.port, lambda: daemon_with(trained_site()))):
        expect(visit.page.locator("h2")).to_have_text("north")
        expect(banner).to_be_hidden()
        assert visit.blank_charts() == []


def test_a_fleet_of_2000_has_its_troubled_sites_first_and_any_site_within_reach(browser, daemon):
    daemon.sites = [trained_site(id=f"farm {number}") for number in range(1998)]
    daemon.sites.append(trained_site(id="slow farm", clock_problem="it is 5 minutes behind"))
    daemon.sites.append(replace(site_after(20, silent_steps=9), id=AWKWARD_ID))
    visit = Visit(browser, daemon.url + "?page=0", PHONE)
    names = visit.page.locator("tbody a")
    assert names.all_inner_texts()[:3] == [AWKWARD_ID, "slow farm", "farm 0"]
    assert not visit.scrolls_sideways()
    visit.page.get_by_role("link", name="Next").click()
    expect(names.first).to_have_text("farm 98")
    visit.page.get_by_role("link", name="2 to look at").click()
    expect(names).to_have_text([AWKWARD_ID, "slow farm"])
    visit.page.get_by_role("searchbox").fill("FARM")
    visit.page.keyboard.press("Enter")
    expect(names).to_have_text(["slow farm"])
    visit.page.get_by_role("link", name="2,000 in all").click()
    expect(names).to_have_count(100)
    names.last.click()
    expect(visit.page.locator("h2")).to_have_text("farm 98")


@pytest.mark.parametrize("key", ["site", "from", "to", "last", "lead", "ahead", "stop", "page"])
def test_no_address_gives_anything_but_the_page(daemon, key):
    for value in (
        "<b>",
        "0",
        "-1",
        "0s",
        "1s",
        "999999999d",
        "0001-01-01",
        "1971-01-01",
        "2199-01-01",
    ):
        reply = ask(daemon.server.port, f"/?{key}={value.replace('<', '%3C')}")
        assert (reply.status, reply.headers.get_content_type()) == (200, "text/html"), value
        assert b"&#39;<b>" not in reply.body
    assert b'class="caveat">' in ask(daemon.server.port, f"/?{key}=%3Cb>&page=x").body


def test_a_long_period_is_drawn_as_means(daemon, archive, monkeypatch):
    monkeypatch.setattr(past, "_MOST_POINTS", 50)
    html = page(daemon_with(*daemon.sites), {"from": "2014-01-01T00:00Z", "lead": "2h"}, archive)
    first_mw = round(farm.power_kw(1)[:18].mean() / 1000, 4)
    assert "in means of 3 h" in html
    assert f'"widths":[{",".join(["10800"] * 40)}],"columns":[[{first_mw},' in html


def test_the_rest_of_the_page_outlives_the_database(tmp_path):
    html = page(daemon_with(busy_site()), {}, Archive(tmp_path / "lost.db"))
    assert "The database cannot be read" in html
    assert "Energy by day" in html


def test_skill_is_shown_with_its_count_once_it_means_something():
    assert "<dt>Skill" not in page(daemon_with(site_after(20)), {})
    assert "from 143 forecasts" not in page(daemon_with(site_after(144)), {})
    assert "from 144 forecasts" in page(daemon_with(site_after(145)), {})


def test_a_replay_shows_its_own_time_and_a_span_of_leads_ends_at_the_horizon(daemon, archive):
    live = daemon_with(*daemon.sites)
    assert "replay, now at" not in page(replace(live, clock="wall"), {})
    assert "now at <time>6 Jan 2014, 05:30" in page(replace(live, clock="event"), {})
    [site] = daemon.sites
    shorter = replace(site, settings=site.settings.model_copy(update={"horizon_seconds": 86400}))
    assert "<td>12 h to 24 h</td>" in page(daemon_with(shorter), {"last": "9d"}, archive)


def test_the_likelier_ramp_is_the_headline():
    site = busy_site()
    forecast = replace(site.forecast, ramps=replace(site.forecast.ramps, rise=0.01, fall=0.9))
    html = page(daemon_with(replace(site, forecast=forecast)), {})
    assert re.search(r"<dd>90\s% down<small>1\s% up", html)


def test_it_says_which_blocks_no_provider_covers_and_warns_once_they_are_fixed():
    gaps = {"provider_gaps": [{"start": "2014-01-06T18:30:00Z", "end": "2014-01-07T18:30:00Z"}]}
    schedule, period = busy_site().schedules[1], "7 Jan, 00:00 to 8 Jan, 00:00 IST"

    def told(**changes):
        html = page(daemon_with(busy_site(schedules=(replace(schedule, **changes),))), {})
        return f"covers {period} yet" in html, f"no provider or weather covered {period}" in html

    assert told() == (False, False)
    assert told(draft=schedule.draft | gaps) == (True, False)
    assert told(message=schedule.message | gaps) == (False, True)


def test_a_portfolios_estimate_is_not_called_measured():
    html = page(daemon_with(portfolio_without("south")), {})
    assert "<dt>Estimated" in html
    assert "<dt>Measured" not in html


def test_a_pools_cost_of_imbalance_is_split_among_its_sites(tmp_path):
    busy = busy_site()
    keys = {"step": "1h", "horizon": "48h", "model": "portfolio", "timezone": "Asia/Kolkata"}
    keys |= {"members_kw": {"busy": farm.CAPACITY_KW}, "schedules": SCHEDULES[:1]}
    settings = PortfolioSite(id="pool", capacity_kw=farm.CAPACITY_KW, **keys)
    pool = replace(busy, id="pool", settings=settings, schedules=busy.schedules[:1])
    html = page(daemon_with(pool), {}, archive_with(tmp_path, busy, pool))
    whole, part = re.findall(r"<dt>(?:Cost of imbalance|busy)</dt><dd>([\d,]+)", html)
    assert whole == part != "0"


def test_made_up_inputs_are_announced_and_give_no_accuracy(daemon, archive):
    [site] = daemon.sites
    figures = ("<dt>Skill", "Accuracy", "<dt>RMSE", percent(site.engine.rolling.mean_skill))
    real, made_up = (
        page(daemon_with(replace(site, made_up=text), site_after(0)), {"lead": lead}, archive)
        for text, lead in (("", "3h"), ("The wind is invented.", "5h"))
    )
    assert [(figure in real, figure in made_up) for figure in figures] == [(True, False)] * 4
    assert "The wind is invented." in made_up
    assert "Made-up inputs" in made_up
