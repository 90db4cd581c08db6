"""Every page's settings load, its commands parse, its messages are valid and its links resolve."""

import json
import re
import shlex
import tomllib
from functools import cache

import pytest
from jsonschema import Draft202012Validator

from streamcast.cli.main import COMMANDS, _parser
from streamcast.ingest.payloads.documents import read_documents
from streamcast.settings.config import Settings, settings_from
from tests.manual.pages import PAGES, README, ROOT, Excerpt, Page
from tests.support.daemon import site

TOP_LEVEL_KEYS = Settings.known_keys()
(SITE,) = settings_from({"sites": [site()]}, ROOT / "config.toml").sites
FORECAST_SCHEMA = json.loads((ROOT / "deploy/forecast.schema.json").read_text("utf-8"))
FLAGS_OF_OTHER_PROGRAMS = {"--build-arg"}
# Read from the source, since the benchmarks' packages are not installed for the tests.
FLAGS_OF_BENCHMARKS = {
    flag
    for path in (ROOT / "benchmarks").glob("*.py")
    for flag in re.findall(r'add_argument\(\s*"(--[\w-]+)"', path.read_text("utf-8"))
}

# As a command, and so not as a user, a folder or an image of that name.
_COMMAND = re.compile(r"(?:^|\$ |&& |/bin/|-m |:ro\" )streamcast ((?:(?! [>|&#]).)+)")


def each(excerpts):
    assert excerpts
    return pytest.mark.parametrize(
        "text", [excerpt.text for excerpt in excerpts], ids=[excerpt.place for excerpt in excerpts]
    )


def blocks(*languages):
    return [block for page in PAGES for name in languages for block in page.blocks(name)]


def messages_with(*keys):
    """`each` fails if there are none, so a renamed key cannot switch a test off."""
    return [block for block in blocks("json") if all(f'"{key}":' in block.text for key in keys)]


def command_lines():
    shell = blocks("sh", "console") + [block for page in PAGES for block in page.indented_blocks()]
    return [
        Excerpt(block.place, match[1])
        for block in shell
        for line in block.text.replace("\\\n", " ").splitlines()
        if (match := _COMMAND.search(line.strip()))
    ]


def completed(fragment):
    """A whole settings file. A loose key is the site's, and each site that is named exists."""
    table = {key: value for key, value in fragment.items() if key in TOP_LEVEL_KEYS}
    loose = {key: value for key, value in fragment.items() if key not in TOP_LEVEL_KEYS}
    given = table.get("sites", {})
    sites = [site() | loose | keys for keys in (given if isinstance(given, list) else [given])]
    named = {name for keys in sites for name in keys.get("neighbours", ())}
    named |= {name for portfolio in table.get("portfolios", ()) for name in portfolio["sites"]}
    others = sorted(named - {keys["id"] for keys in sites})
    return table | {"sites": [*sites, *map(site, others)]}


@cache
def flags_of(command):
    (commands,) = _parser(command)._subparsers._group_actions
    return set(commands.choices[command]._option_string_actions)


@each(blocks("toml"))
def test_settings_load(text):
    assert settings_from(completed(tomllib.loads(text)), ROOT / "config.toml").sites


@each(command_lines())
def test_a_command_line_parses(text):
    arguments = shlex.split(text)
    assert _parser(arguments[0]).parse_args(arguments).execute


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.path.name)
def test_the_commands_and_flags_in_the_text_exist(page):
    any_flag = FLAGS_OF_OTHER_PROGRAMS.union(FLAGS_OF_BENCHMARKS, *map(flags_of, COMMANDS))
    for span in page.code_spans():
        first, *rest = span.text.removeprefix("streamcast ").split()
        flags = set(re.findall(r"(?<![\w-])--[\w-]+", span.text))
        if span.text.startswith("streamcast ") and not first.startswith("-"):
            assert first in COMMANDS, span
        if first in COMMANDS and rest:
            assert flags <= flags_of(first), span
        elif first.startswith("--"):
            assert flags <= any_flag, span


@each(blocks("json"))
def test_a_message_is_json(text):
    """Readings, prices and schedules are also tried by the tests of their own pages."""
    assert isinstance(json.loads(text), dict)


@each(messages_with("step_seconds"))
def test_a_forecast_fits_the_schema(text):
    shortened = FORECAST_SCHEMA | {"required": [], "additionalProperties": False}
    Draft202012Validator(shortened).validate(json.loads(text))


@each(messages_with("outages"))
def test_a_list_of_outages_is_read(text):
    (document,) = read_documents("outages", text.encode(), SITE)
    assert len(document.news.outages) == len(json.loads(text)["outages"]) > 0


@each(messages_with("start", "power_kw"))
def test_a_providers_run_is_read(text):
    (document,) = read_documents("providers", text.encode(), SITE)
    assert document.source == json.loads(text)["source"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.path.name)
def test_links_resolve(page):
    for link in page.links():
        if "://" not in link.text:
            name, _, anchor = link.text.partition("#")
            target = page.path.parent / name if name else page.path
            assert target.exists(), link
            assert not anchor or anchor in Page(target).anchors(), link


def test_the_readme_lists_every_page():
    linked = {ROOT / link.text for link in README.links()}
    assert {page.path for page in PAGES} - linked == {README.path}


def test_every_command_is_in_the_manual():
    text = "".join(page.text for page in PAGES)
    assert [name for name in COMMANDS if f"streamcast {name}" not in text] == []
