import argparse
from pathlib import Path

from streamcast.cli.file_options import add_file_options
from streamcast.ingest.files import grid, source, workbook

PAGE = (Path(__file__).parents[3] / "docs" / "files.md").read_text("utf-8")


def test_the_page_has_every_flag():
    parser = argparse.ArgumentParser()
    add_file_options(parser)
    flags = [f"--{name.replace('_', '-')}" for name in vars(parser.parse_args(["a.csv"]))]
    assert [flag for flag in flags if f"| `{flag}" not in PAGE] == ["--files"]


def test_the_page_has_the_limits():
    assert f"{source.MAX_BYTES // 2**20} MiB" in PAGE
    assert f"{source.MAX_LINE_CHARACTERS - 1:,} characters" in PAGE
    of_files = (source.MAX_ROWS, source.MAX_COLUMNS, source.MAX_CELLS, source.MAX_MEMBERS)
    for limit in (*of_files, grid.MAX_INTERVALS, grid.MAX_VALUES):
        assert f" {limit:,} " in PAGE
    assert f" {workbook.MAX_CELLS:,} cells" in PAGE
