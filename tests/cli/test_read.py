from streamcast.cli.main import main
from tests.support.history_files import plain, write


def test_data_goes_to_stdout_and_reads_back_the_same(tmp_path, capsys):
    path = write(tmp_path / "a.csv", plain(["0.1,7", ",", "-0,8"], "time,Energy,wind"))
    assert main(["read", str(path), "--unit", "kWh", "--stamped", "end"]) == 0
    printed = capsys.readouterr()
    assert printed.out.splitlines() == [
        "timestamp,power_kw",
        "2014-01-25T23:20:00Z,0.6",
        "2014-01-25T23:30:00Z,",
        "2014-01-25T23:40:00Z,0.0",
    ]
    assert "'Energy', in kWh for each interval" in printed.err
    assert main(["read", str(write(path, printed.out))]) == 0
    assert capsys.readouterr().out == printed.out


def test_wind_is_printed_only_when_asked_for(tmp_path, capsys):
    path = str(write(tmp_path / "a.csv", plain(["1,7,9", "2,8,9"], "time,kW,wind,model")))
    main(["read", path, "--wind-column", "wind", "--weather-column", "model"])
    assert capsys.readouterr().out.splitlines()[:2] == [
        "timestamp,power_kw,wind_speed_ms,forecast_wind_ms",
        "2014-01-25T23:30:00Z,1.0,7.0,9.0",
    ]
    main(["read", path, "--quantity", "wind_speed"])
    assert capsys.readouterr().out.startswith("timestamp,wind_speed_ms\n2014-01-25T23:30:00Z,7.0\n")


def test_a_second_wind_never_takes_the_place_of_the_one_to_forecast(tmp_path, capsys):
    path = str(write(tmp_path / "a.csv", plain(["7,9", "8,9"], "time,wind,mast")))
    main(["read", path, "--quantity", "wind_speed", "--wind-column", "mast"])
    assert capsys.readouterr().out.startswith("timestamp,wind_speed_ms\n2014-01-25T23:30:00Z,7.0\n")


def test_a_file_that_cannot_be_opened_is_bad_input(tmp_path, capsys):
    assert main(["read", str(tmp_path / "absent.csv")]) == 2
    assert "absent.csv: No such file" in capsys.readouterr().err
    assert main(["read", str(tmp_path)]) == 2


def test_what_was_filed_is_kept_for_a_folder_or_an_import(tmp_path, capsys):
    main(["read", str(write(tmp_path / "a.csv", plain(["1,7", "2,8"], "time,kW,schedule_kw")))])
    assert capsys.readouterr().out.splitlines()[:2] == [
        "timestamp,power_kw,schedule_kw",
        "2014-01-25T23:30:00Z,1.0,7.0",
    ]
