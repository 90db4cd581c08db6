import argparse
from pathlib import Path

from streamcast.cli.file_options import add_file_options
from streamcast.ingest.files import limits, workbook

PAGE = (Path(__file__).parents[3] / "docs" / "files.md").read_text("utf-8")


def test_the_page_has_every_flag():
    parser = argparse.ArgumentParser()
    add_file_options(parser)
    flags = [f"--{name.replace('_', '-')}" for name in vars(parser.parse_args(["a.csv"]))]
    assert [flag for flag in flags if f"| `{flag}" not in PAGE] == ["--files"]


def test_the_page_has_the_limits():
    assert f"{limits.MAX_BYTES // 2**20} MiB" in PAGE
    assert f"{limits.MAX_LINE_CHARACTERS - 1:,} characters" in PAGE
    for name in ("ROWS", "COLUMNS", "CELLS", "INTERVALS", "VALUES", "MEMBERS"):
        assert f" {getattr(limits, f'MAX_{name}'):,} " in PAGE
    assert f" {workbook.MAX_CELLS:,} cells" in PAGE
