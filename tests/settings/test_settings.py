import re
from pathlib import Path

import pytest

from streamcast.cli.main import main
from streamcast.errors import InputError
from streamcast.settings.config import load_mqtt_settings, load_settings
from streamcast.settings.loading import MAX_FILE_BYTES
from tests.support.daemon import site, streamcast, write_config

EXAMPLE = Path(__file__).parents[2] / "config.toml"


@pytest.fixture
def load(tmp_path):
    def load_table(**table):
        return load_settings(write_config(tmp_path / "config.toml", {"sites": [site()]} | table))

    return load_table


def test_the_example_loads_as_it_is_and_with_each_optional_table(tmp_path):
    assert load_settings(EXAMPLE).site("north").capacity_kw == 8200
    optional = r"(?m)^# (?=\[\[?[\w.-]+\]\]?$|(?!stamped|ca_file|cert_file|key_file)\w+ = )"
    (tmp_path / "all.toml").write_text(re.sub(optional, "", EXAMPLE.read_text()))
    settings = load_settings(tmp_path / "all.toml")
    assert (len(settings.sites[0].inputs), list(settings.recipes)) == (2, ["my-method"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_loads(tmp_path, encoding):
    text = "# Windpark Süd\n" + EXAMPLE.read_text().replace('id = "north"', 'id = "süd"')
    (tmp_path / "clean.toml").write_text(text, encoding="utf-8")
    (tmp_path / "config.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert (
        load_settings(tmp_path / "config.toml").sites
        == load_settings(tmp_path / "clean.toml").sites
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"#" * (MAX_FILE_BYTES + 1), "over 8 MiB"),
        (b'state_dir = "C:\\data"', "single quotes"),
        (b'state_dir = "C:\\Users"', "single quotes"),
        (b"clock = wall", "line 1"),
        ('clock =\u00a0"wall"'.encode(), "retype the no-break space"),
        ("\nclock = \u201cwall\u201d".encode(), "line 2.*retype the left double quotation mark"),
        (b'```toml\nclock = "wall"\n```', "remove the ``` lines"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
        (b"", "sites: is required"),
        (b'[sites]\nid = "north"', "double brackets"),
        (b'_env_file = "x"', "unknown key"),
    ],
    ids=range(11),
)
def test_a_bad_file_is_explained(tmp_path, content, message):
    (tmp_path / "config.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_settings(tmp_path / "config.toml")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"banana": 1}, "unknown key 'banana'; choose from state_dir, clock"),
        ({"clok": "wall"}, "unknown key 'clok'; did you mean 'clock'?"),
        ({"mqtt": {"ulr": "x"}}, "mqtt: unknown key 'ulr'; did you mean 'url'?"),
        ({"sites": [site(horizont="4h")]}, "sites[0]: unknown key 'horizont'; did you mean 'horiz"),
        ({"sites": [site(capacity_kw=-1)]}, "sites[0].capacity_kw: must be greater than 0"),
        ({"sites": [site(step=10)]}, "sites[0].step: '10' is not a duration"),
        ({"sites": [site(model="onlin")]}, "unknown model 'onlin'; did you mean 'online'?"),
        ({"sites": [site(extra_members=["elms"])]}, "unknown model 'elms'"),
        ({"sites": [site(), site()]}, "2 sites have the id 'north'"),
        ({"sites": [site(inputs=[{"topik": "t"}])]}, "inputs[0]: unknown key"),
        ({"sites": [site()], "portfolios": [{"id": "all", "sites": [[]]}]}, "portfolios[0].sites"),
        ({"sites": []}, "at least one"),
        *[({"sites": [site(id=bad)]}, "sites[0].id") for bad in ("a/b", "+", "#", "", "a\n", " a")],
        ({"retention": "1d"}, "retention: must be at least"),
        ({"state_dir": "~nobody-at-all/state"}, "state_dir"),
        ({"state_dir": "a\0b"}, "state_dir"),
        ({"metrics": {"listen": "9464"}}, "metrics.listen"),
        ({"metrics": {"hosts": "name"}}, "metrics.hosts: must be a list, in [square brackets]"),
        ({"sites": site()}, "sites: must be a list; a list of tables is written in [[double"),
        ({"mqtt": {"topic_prefix": "a/#"}}, "mqtt.topic_prefix"),
        ({"mqtt": {"ca_file": "ca.crt"}}, "need a url that starts with mqtts://"),
        ({"mqtt": {"password": "x"}}, "needs a username"),
        ({"recipes": {"online": {"base": "elm"}}}, "built-in model"),
    ],
)
def test_a_mistake_names_its_key(load, table, message):
    with pytest.raises(InputError) as mistake:
        load(**table)
    assert message in str(mistake.value)
    assert "\n" not in str(mistake.value), "one mistake is told once"


@pytest.mark.parametrize(
    "url",
    [
        "mqtt://user:s3cret",
        "mqtt://user:s3cret/x@host",
        "mqtt://user:12#s3cret@host",
        "mqtt://user:[s3cret@host",
        "mqtt://user:s3cret@host:port",
        "user:s3cret@host",
        "http://user:s3cret@host",
    ],
)
def test_a_bad_url_is_refused_without_showing_its_password(load, url):
    with pytest.raises(InputError, match="mqtt: url") as mistake:
        load(mqtt={"url": url})
    assert "s3cret" not in str(mistake.value)


@pytest.mark.parametrize("secret", ["s3cret", "s3cret" * 100, "s3cret\0"], ids=range(3))
@pytest.mark.parametrize("key", ["password_file", "key_file", "token_file"])
def test_a_secret_typed_in_place_of_its_file_is_never_shown(tmp_path, capsys, key, secret):
    mqtt = {"url": "mqtts://me@127.0.0.1"} | ({"cert_file": "c"} if key == "key_file" else {})
    table = {"metrics": {key: secret}} if key == "token_file" else {"mqtt": mqtt | {key: secret}}
    config = write_config(tmp_path / "config.toml", table | {"sites": [site()]})
    assert main(["run", "--validate", "--config", str(config)]) == 2
    printed = capsys.readouterr().err
    assert (key in printed, "s3cret" in printed) == (True, False)


def test_a_reload_under_systemd_validates_without_the_credentials(tmp_path, monkeypatch):
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path / "hidden"))
    table = {"mqtt": {"username": "me", "password_file": "password"}, "sites": [site()]}
    command = ["run", "--validate", "--config", str(write_config(tmp_path / "config.toml", table))]
    assert main(command) == 0
    write_config(tmp_path / "config.toml", table | {"clock": "sun"})
    assert main(command) == 2


def test_a_locale_without_the_letters_of_an_id_is_no_error(tmp_path, monkeypatch):
    monkeypatch.setenv("LC_ALL", "C")
    monkeypatch.setenv("PYTHONUTF8", "0")
    config = write_config(tmp_path / "config.toml", {"sites": [site("süd")]})
    result = streamcast("check", "--config", config, "--duration", "0s")
    assert (result.returncode, result.stderr) == (0, "")


def test_a_portfolios_prices_are_read_like_a_sites(load):
    pool = {"id": "all", "sites": ["north"], "prices": {"topic": "prices/all"}}
    assert load(portfolios=[pool]).feeds()["all"].document_topics == {"prices": "prices/all"}


def test_settings_do_not_show_their_secrets(load):
    settings = load(mqtt={"url": "mqtts://user:s3cret@[::1]", "password": "s3cret2"})
    assert "s3cret" not in repr(settings) + settings.model_dump_json()
    assert str(settings.mqtt.address) == "mqtts://[::1]:8883"
    assert settings.mqtt.login() == ("user", "s3cret2")


def test_the_environment_overrides_any_key(load, monkeypatch):
    for name, value in {
        "CLOCK": "event",
        "MQTT__USERNAME": "plant",
        "MQTT__PASSWORD": "[1234]",
        "METRICS__LISTEN": "[::1]:80",
        "SITES__0__STEP": "30min",
        "SITES__SOUTH_2__CAPACITY_KW": "100",
        "SITES__SOUTH_2__EXTRA_MEMBERS": '["elm"]',
        "SITES__1__INPUTS__0__TOPIC": "elsewhere",
        "SERVICE_HOST": "set by Kubernetes",
    }.items():
        monkeypatch.setenv(f"STREAMCAST_{name}", value)
    settings = load(sites=[site(), site("South-2")], mqtt={"keepalive": "5s"})
    north, south = settings.sites
    assert (settings.clock, settings.metrics.address) == ("event", ("[::1]", 80))
    assert (settings.mqtt.login(), settings.mqtt.keepalive_seconds) == (("plant", "[1234]"), 5)
    assert (north.step_seconds, north.capacity_kw) == (1800, 8200)
    assert (south.capacity_kw, south.extra_members) == (100, ("elm",))
    assert south.inputs[0].topic == "elsewhere"


def test_the_environment_can_hold_a_whole_site(tmp_path, monkeypatch):
    for name, value in {"ID": "7", "CAPACITY_KW": "5", "INPUTS__0__TOPIC": "t"}.items():
        monkeypatch.setenv(f"STREAMCAST_SITES__0__{name}", value)
    (tmp_path / "empty.toml").touch()
    assert load_settings(tmp_path / "empty.toml").site("7").inputs[0].topic == "t"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("STREAMCAST_STATEDIR", "did you mean 'state_dir'"),
        ("STREAMCAST_MQTT__PASWORD", "did you mean 'password'"),
        ("STREAMCAST_SITES__WEST__STEP", "neither an id nor an index"),
    ],
)
def test_an_unknown_variable_is_a_mistake(load, monkeypatch, name, message):
    monkeypatch.setenv(name, "s3cret")
    with pytest.raises(InputError, match=message) as mistake:
        load()
    assert "s3cret" not in str(mistake.value)


def test_relative_paths_start_beside_the_file_or_among_the_credentials(load, tmp_path, monkeypatch):
    (credentials := tmp_path / "credentials").mkdir()
    (credentials / "password").write_text("word\n")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(credentials))
    mqtt = {"url": "mqtts://u@127.0.0.1", "password_file": "password", "ca_file": "ca.crt"}
    settings = load(mqtt=mqtt)
    assert (settings.state_dir, settings.mqtt.ca_file) == (tmp_path / "state", tmp_path / "ca.crt")
    assert settings.mqtt.login() == ("u", "word")
    with pytest.raises(InputError, match=r"mqtt\.ca_file: cannot load"):
        settings.mqtt.check_files()


def test_the_broker_can_be_named_without_a_file():
    assert load_mqtt_settings(None, "mqtt://127.0.0.1:1").address.port == 1


def test_the_daemon_exits_2_on_a_mistake(tmp_path):
    config = write_config(tmp_path / "config.toml", {"sites": [site(capacity=1)]})
    result = streamcast("run", "--config", config)
    assert result.returncode == 2
    assert result.stderr == (
        f"streamcast: {config}: sites[0]: unknown key 'capacity'; did you mean 'capacity_kw'?\n"
    )
