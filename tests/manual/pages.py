"""The manual's pages, taken apart into examples, links and headings."""

import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]

_FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
_INDENTED = re.compile(r"(?<=\n\n)(?: {4}.*\n)+")


@dataclass(frozen=True)
class Excerpt:
    place: str
    """As in "files.md:12", which names it in a test's id."""
    text: str


class Page:
    def __init__(self, path, section=None):
        """With `section`, only the text under that second-level heading."""
        self.path = ROOT / path
        self.text = self.path.read_text("utf-8")
        if section:
            _, self.text = self.text.split(f"\n## {section}\n")
            self.text = self.text.partition("\n## ")[0]
        self._unfenced = _blanked(_FENCED, self.text)
        self._prose = _blanked(_INDENTED, self._unfenced)

    def blocks(self, language):
        """The fenced ones."""
        found = _FENCED.finditer(self.text)
        return [self._excerpt(match, match[2]) for match in found if match[1] == language]

    def texts(self, language):
        return [block.text for block in self.blocks(language)]

    def commands(self):
        return "".join(self.texts("sh")).splitlines()

    def indented_blocks(self):
        found = _INDENTED.finditer(self._unfenced)
        return [self._excerpt(match, textwrap.dedent(match[0])) for match in found]

    def code_spans(self):
        found = re.finditer(r"`([^`]+)`", self._prose)
        return [self._excerpt(match, " ".join(match[1].split())) for match in found]

    def links(self):
        found = re.finditer(r"\]\(([^)\s]+)\)", self._prose)
        return [self._excerpt(match, match[1]) for match in found]

    def anchors(self):
        """As GitHub makes them from the headings."""
        headings = re.findall(r"^#+ (.*)", self._prose, re.MULTILINE)
        return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}

    def _excerpt(self, match, text):
        line = match.string.count("\n", 0, match.start()) + 1
        return Excerpt(f"{self.path.name}:{line}", text)


def _blanked(pattern, text):
    """Keeps the line numbers."""
    return pattern.sub(lambda match: "\n" * match[0].count("\n"), text)


README = Page("README.md")
PAGES = [README, Page("CHANGELOG.md"), *map(Page, sorted(ROOT.glob("docs/*.md")))]
