from tests.manual.settings_page import PATH, page


def test_the_page_says_what_the_settings_say():
    assert PATH.read_text("utf-8") == page(), "run: python -m tests.manual.settings_page"
