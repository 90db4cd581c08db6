import gzip
from itertools import islice

from streamcast.data import LA_HAUTE_BORNE
from tests.manual.pages import README
from tests.support.farm import STEPS_PER_DAY


def test_its_python_forecasts_from_an_export(tmp_path, monkeypatch, capsys):
    with gzip.open(LA_HAUTE_BORNE, "rt") as farm:
        (tmp_path / "export.csv").write_text("".join(islice(farm, 1 + 4 * STEPS_PER_DAY)))
    monkeypatch.chdir(tmp_path)
    (source,) = README.texts("python")
    exec(source, {})
    assert capsys.readouterr().out.startswith("2014-01-05 00:00:00+00:00 ok [")
