"""Self-contained pages from the package's templates. Text is escaped unless a template says otherwise."""

import base64
import functools
from typing import Any

import jinja2

from formats.table.cells import clock


def percent(fraction: float | None) -> str:
    """Format a fraction as a percentage with two decimals and no sign, or `-` for None."""
    return "-" if fraction is None else f"{100 * fraction:.2f}"


def duration(seconds: float) -> str:
    """Format a total length in the unit that suits it: `42 s`, `3.5 min` or `1,204.0 h`."""
    if seconds < 59.5:
        return f"{seconds:.0f} s" if seconds >= 10 or not seconds else f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 3597 else f"{seconds / 3600:,.1f} h"


def plural(count: int, noun: str) -> str:
    """Format a count with its noun: `1 row`, `1,200 rows`."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("formats.pages"),
        autoescape=jinja2.select_autoescape(["html"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"clock": clock, "percent": percent, "count": "{:,}".format}
    environment.filters |= {
        "duration": duration,
        "plural": plural,
        "base64": lambda data: base64.b64encode(data).decode(),
    }
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment


def render(template: str, **values: Any) -> str:
    """Fill the named template with `values`, and return the text."""
    return _environment().get_template(template).render(values)
