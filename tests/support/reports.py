"""An analysis's report as plain text."""

import html
import re
from unittest import mock

from support.tables import flowing

from causaldose.api import page
from causaldose.render import report


def reported(analysis, per=None):
    """All the words of the report, whose pictures are not drawn, since that is slow."""
    with (
        mock.patch.object(report, "inline_plot", return_value=""),
        mock.patch.object(page, "_lead", return_value=None),
    ):
        markup = page.page(analysis, per=per)
    return flowing(html.unescape(re.sub(r"<[^>]+>", " ", markup.partition("<body>")[2])))
