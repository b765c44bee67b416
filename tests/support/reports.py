"""An analysis's report as plain text."""

import html
import re
from unittest import mock

from support.tables import flowing

from causaldose.api import page


def reported(analysis, per=None):
    """All the words of the report, whose pictures are not drawn, since that is slow."""
    with mock.patch.multiple(page, inline_plot=lambda *_, **__: "", _lead=lambda *_: None):
        markup = page.page(analysis, per=per)
    return flowing(html.unescape(re.sub(r"<[^>]+>", " ", markup.partition("<body>")[2])))
