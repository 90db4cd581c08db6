import json

import pytest

from streamcast.cli.main import main
from tests.support.history_files import write_farm

QUICK = ["--step", "1h", "--window", "2d", "--horizon", "2h"]


@pytest.fixture
def run(tmp_path, capsys):
    def run(command, *flags, skipping=(0,), days=8):
        files = [str(write_farm(tmp_path / f"farm{day}.csv", days, day)) for day in skipping]
        status = main([command, *files, *QUICK, *flags])
        printed = capsys.readouterr()
        return printed.out if status == 0 else (status, printed.err)

    return run


def test_each_file_in_parallel_scores_as_its_own_backtest(run):
    flags = ["--models", "new-reference,persistence", "--jobs", "2", "--json"]
    result = json.loads(run("compare", "--capacity-kw", "8200,9000", *flags, skipping=(0, 20)))
    flags = ["--capacity-kw", "9000", "--model", "new-reference", "--json"]
    alone = json.loads(run("backtest", *flags, skipping=(20,)))
    assert [file["capacity"] for file in result["files"]] == [8200, 9000]
    overall = result["files"][1]["models"]["new-reference"]["overall"]
    assert overall == pytest.approx(alone["overall"], abs=0.05)
    assert result["ranks"]["block_count"] == 2
    assert not result["uses_future"]


def test_every_output_of_the_published_protocol_says_that_it_uses_the_future(run, tmp_path):
    flags = ["--capacity-kw", "8200", "--protocol", "published", "--jobs", "1"]
    flags += ["--model", "wd-elm", "--model", "persistence"]
    report = tmp_path / "report.html"
    text = run("compare", *flags, "--report", str(report))
    assert "USES THE FUTURE" in text.splitlines()[0]
    assert "wd-elm (uses the future)" in text
    assert "persistence (uses" not in text
    assert "uses the future" in report.read_text()
    assert json.loads(run("compare", *flags, "--json"))["uses_future"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--capacity-kw", "8200", "--models", "online"], "takes two models"),
        (["--capacity-kw", "8200", "--models", "onlin,elm"], "did you mean 'online'"),
        (["--capacity-kw", "8200,9000"], "--capacity-kw has 2 values"),
        ([], "--capacity-kw is required"),
        (["--capacity-kw", "8200", "--models", "persistence,elm"], "nothing can be scored"),
    ],
)
def test_refusals(run, flags, message):
    status, error = run("compare", "--jobs", "1", *flags, days=1)
    assert status == 2
    assert message in error
