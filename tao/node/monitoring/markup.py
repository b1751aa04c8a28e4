"""HTML in which text stays text."""

from html import escape


class Html(str):
    """Markup. Any other value is text, and is escaped on its way into the page."""


def tag(name: str, *children: object, **attributes: str) -> Html:
    listed = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(value)}"' for key, value in attributes.items()
    )
    return Html(f"<{name}{listed}>{''.join(map(_markup, children))}</{name}>")


def _markup(value: object) -> str:
    if isinstance(value, Html):
        return value
    return f"{value:,}" if isinstance(value, int) else escape(str(value))
