"""The one Jinja environment, for the page and the reports. It escapes every value.

A template is named by its path in the package, such as "charts/document.html".
"""

import base64
import hashlib
from functools import cache
from importlib.resources import files

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from streamcast import __version__
from streamcast.charts import text


def render(template: str, **values: object) -> Markup:
    return Markup(_environment.get_template(template).render(values))


@cache
def _inline(*paths: str) -> Markup:
    """Scripts or stylesheets of the package, joined."""
    return Markup("\n".join(files("streamcast").joinpath(p).read_text("utf-8") for p in paths))


@cache
def _digest(script: str) -> str:
    return base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()


def _with_code(words: str) -> Markup:
    """What stands between backticks is a command or a setting."""
    parts = enumerate(words.split("`"))
    return Markup().join(Markup("<code>%s</code>") % part if i % 2 else part for i, part in parts)


_environment = Environment(
    loader=PackageLoader("streamcast", "."),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
_environment.globals.update(version=__version__, inline=_inline)
_environment.filters.update(
    amount=text.amount,
    lead_name=text.lead_name,
    number=text.number,
    percent=text.percent,
    period_name=text.period_name,
    time_name=text.time_name,
    sha256=_digest,
    with_code=_with_code,
)
