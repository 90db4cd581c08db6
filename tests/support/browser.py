"""The system's Chromium, headless."""

from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support.tools import require

PHONE = {"width": 360, "height": 740}
DESKTOP = {"width": 1280, "height": 800}
PATIENCE_MS = 60_000


@contextmanager
def chromium(*flags):
    path = require("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=path,
            args=["--disable-gpu", "--disable-quic", "--disable-background-networking", *flags],
        )
        yield browser
        browser.close()


class Visit:
    """An open page, with what it requested and the errors that it logged."""

    def __init__(self, browser, url, viewport=DESKTOP, color_scheme="light", **options):
        self.page = browser.new_page(viewport=viewport, color_scheme=color_scheme, **options)
        self.page.set_default_timeout(PATIENCE_MS)
        self.requested, self.errors = set(), []
        self.page.on("request", lambda request: self.requested.add(request.url))
        self.page.on("pageerror", self.errors.append)
        self.page.on("console", lambda line: line.type == "error" and self.errors.append(line.text))
        self.page.goto(url)

    def scrolls_sideways(self):
        return self.page.evaluate("document.documentElement.scrollWidth > innerWidth")

    def blank_charts(self):
        """The titles of those that can be seen, and have none of their marks' colours on them."""
        # Not by wait_for_function, whose second try the page's security policy refuses.
        expect(self.page.locator("u-chart:visible:not(:has(canvas))")).to_have_count(
            0, timeout=PATIENCE_MS
        )
        return self.page.evaluate(
            """[...document.querySelectorAll("u-chart:has(.legend i) canvas")].filter(canvas => {
                const {width, height} = canvas;
                const {data} = canvas.getContext("2d").getImageData(0, 0, width, height);
                const colours = new Set();
                for (let i = 0; i < data.length; i += 4)
                    if (data[i + 3] === 255) colours.add(`rgb(${data.slice(i, i + 3).join(", ")})`);
                const keys = [...canvas.closest("u-chart").querySelectorAll(".legend i")];
                return !keys.some(key => colours.has(getComputedStyle(key).color));
            }).map(canvas => canvas.closest("u-chart").ariaLabel)"""
        )

    def overlapping_labels(self):
        return self.page.evaluate(
            """[...document.querySelectorAll("figure")].flatMap(figure => {
                const labels = [...figure.querySelectorAll("text")]
                    .map(text => [text.textContent, text.getBoundingClientRect()]);
                return labels.flatMap(([name, a], index) => labels.slice(0, index)
                    .filter(([, b]) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 0
                                    && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 3)
                    .map(([other]) => [name, other]));
            })"""
        )
