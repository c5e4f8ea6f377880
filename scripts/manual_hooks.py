"""Have markdown-exec run the manual's examples, and show their output, warnings and figures.

The pages keep plain `python` blocks, so that they read well as files and the tests can run them.
"""

import base64
import html
import io
import re
import warnings

import matplotlib.pyplot as plt

from paneldyn.errors import PanelWarning

EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
SHOWN = """\
```python exec="on" session="{page}" source="above" result="text"
{code}```

```python exec="on" html="on"
import sys
print(sys.modules["{hooks}"].aftermath(show_warnings={show_warnings}))
```"""

caught = []


def on_pre_build(config):
    plt.switch_backend("Agg")
    usual = warnings.showwarning

    def keep(message, category, *where):
        if issubclass(category, PanelWarning):
            caught.append(f"{category.__name__}: {message}")
        else:
            usual(message, category, *where)

    warnings.simplefilter("always", PanelWarning)
    warnings.showwarning = keep


def on_page_markdown(markdown, page, config, files):
    def shown(example):
        # A summary repeats the warnings of its fit.
        return SHOWN.format(
            page=page.file.src_uri,
            code=example[1],
            hooks=__name__,
            show_warnings="summary(" not in example[1],
        )

    return EXAMPLE.sub(shown, markdown)


def aftermath(show_warnings):
    """Return the warnings and the figures that an example left, as HTML."""
    parts = []
    for message in dict.fromkeys(caught) if show_warnings else ():
        parts.append(f'<div class="admonition warning"><p>{html.escape(message)}</p></div>')
    caught.clear()
    for number in plt.get_fignums():
        picture = io.BytesIO()
        plt.figure(number).savefig(picture, format="png", dpi=110, bbox_inches="tight")
        source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
        parts.append(f'<p><img alt="The figure that this example draws" src="{source}"></p>')
    plt.close("all")
    return "".join(parts)
