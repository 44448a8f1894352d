import re
from html.parser import HTMLParser

import pytest

from tests.support import cmutool


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.source, self.tags, self.text = source, [], ""
        self.feed(re.sub(r"(?s)<style>.*</style>", "", source))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def count(self, name):
        return sum(name in (attributes.get("class") or "").split() for _, attributes in self.tags)


@pytest.fixture
def page(tmp_path):
    def write(*arguments):
        assert cmutool(*arguments, "-o", tmp_path / "page.html").status == 0
        return Page((tmp_path / "page.html").read_text("utf-8"))

    return write
