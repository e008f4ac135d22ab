"""The page at /docs: the OpenAPI description as plain HTML, which needs nothing from outside."""

import json
from collections.abc import Iterator
from html import escape
from typing import Any

_PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>PASA's API</title>
<link rel="icon" href="static/icon.svg">
<link rel="stylesheet" href="static/css/base.css">
<link rel="stylesheet" href="static/css/page.css">
</head>
<body><main>
<h1>PASA's API</h1>
<p>Every route only reads. If the aggregator has a token, send it as
<code>Authorization: Bearer TOKEN</code>. See also the <a href="./">dashboard</a>, the
<a href="v1/models">models</a> and <a href="openapi.json">openapi.json</a>.</p>
{}
</main></body>
</html>
"""


def reference_page(description: dict[str, Any]) -> str:
    """The whole page, from FastAPI's OpenAPI description."""
    routes = (
        "\n".join(_route(method, path, operation))
        for path, operations in description["paths"].items()
        for method, operation in operations.items()
    )
    return _PAGE.format("\n".join(routes))


def _route(method: str, path: str, operation: dict[str, Any]) -> Iterator[str]:
    """The lines of HTML for one route."""
    yield f'<section class="card"><h2><code>{method.upper()} {escape(path)}</code></h2>'
    yield f"<p>{escape(operation.get('description', ''))}</p>"
    for parameter in operation.get("parameters", []):
        if parameter["in"] == "query":
            kind = parameter["schema"].get("anyOf", [parameter["schema"]])[0].get("type", "")
            yield f'<p class="note"><code>?{escape(parameter["name"])}=</code> {escape(kind)}</p>'
    for body in operation.get("requestBody", {}).get("content", {}).values():
        shown = json.dumps(body.get("example") or body.get("schema"))
        yield f'<p class="note">The body: <code>{escape(shown)}</code></p>'
    yield "</section>"
