import os
import subprocess
from html.parser import HTMLParser

import pytest
from browser import chromium

import bayes_stlcm as st
from bayes_stlcm.plots.report import write_report
from bayes_stlcm.validation.checks import model_checks
from bayes_stlcm.validation.comparison import compare
from bayes_stlcm.validation.holdout import cross_validate

FIT_NAME = '<u id="f">first</u>'
FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
--disable-component-update --disable-sync --dump-dom"""


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.elements, self.text = [], []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text.append(data)


@pytest.fixture(scope="module")
def report(odd_fit, tmp_path_factory):
    fits = {FIT_NAME: odd_fit, "second": odd_fit}
    tables = dict.fromkeys(fits, cross_validate(odd_fit))
    maps = dict.fromkeys(fits, odd_fit.predict(st.grid(odd_fit.data, ["2006-11-02"], shape=(6, 5))))
    path = tmp_path_factory.mktemp("report") / "report.html"
    checks = {FIT_NAME: model_checks(odd_fit, replicates=9)}
    write_report(fits, compare(tables), tables, path, maps=maps, checks=checks, measured=True, names=True)
    return path


def test_the_page_needs_no_other_file(report):
    elements = Page(report.read_text(encoding="utf-8")).elements
    sources = [attrs[key] for _, attrs in elements for key in ("src", "href") if key in attrs]
    assert len(sources) == 7 and all(source.startswith("data:image/png;base64,iVBOR") for source in sources)


def test_names_stay_text_in_a_browser(report, odd_fit, tmp_path):
    browser = chromium()
    if browser is None:
        pytest.skip("Chromium is not on the PATH")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *FLAGS.split(), *as_root, f"--user-data-dir={tmp_path}", report.as_uri()]
    page = Page(subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=120).stdout)
    assert not [tag for tag, attrs in page.elements if tag in ("b", "i", "u", "script") or "id" in attrs]
    assert FIT_NAME in page.text and odd_fit.data.variables[0] in page.text
    assert set(odd_fit.data.stations) & set(page.text)
