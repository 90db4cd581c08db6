import pytest

from streamcast.errors import InputError
from streamcast.settings.config import load_settings

SITE = '[[sites]]\nid = "north"\ncapacity_kw = 8200\n'
INPUT = '[[sites.inputs]]\ntopic = "scada/north/power"\n'


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (SITE + INPUT + 'horizon = "38h"', "move it under [[sites]], above that site's other"),
        (SITE + 'unit = "MW"\n' + INPUT, "move it under [[sites.inputs]]"),
        (SITE + "latitude = 48.45\n" + INPUT, "move it under [sites.weather.open_meteo]"),
        ('[mqtt]\nclock = "event"\n' + SITE + INPUT, "move it to the top of the file"),
        ("", "add a [[sites]] table"),
    ],
)
def test_the_message_says_where_it_belongs(tmp_path, text, advice):
    (tmp_path / "config.toml").write_text(text)
    with pytest.raises(InputError) as mistake:
        load_settings(tmp_path / "config.toml")
    assert advice in str(mistake.value)
