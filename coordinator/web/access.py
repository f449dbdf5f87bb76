"""Who may ask. Every request passes here first, and every response leaves through here."""

import hmac
import html
import re
import secrets
from collections.abc import Iterable, Mapping
from urllib.parse import unquote

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from coordinator.web import problems
from coordinator.web.problems import Rejected

LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")
_HOST = re.compile(r"(?:\[(?P<ipv6>[0-9a-f:.]+)\]|(?P<name>[a-z0-9_.-]+))(?::(?P<port>[0-9]{1,5}))?")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'self'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
}
_CHALLENGE = {"WWW-Authenticate": "Bearer"}
_FOR_A_PROGRAM = "This needs the token. A program sends it as Authorization: Bearer TOKEN."
_FOR_A_PERSON = "You are not signed in."
_SIGN_IN = """
<p>The server prints a new link each time it starts. Open the latest one, or enter the token.</p>
<form action="/"><label>Token <input name="token" type="password" autofocus></label> <button>Sign in</button></form>
"""


class Guard:
    def __init__(
        self, app: ASGIApp, token: str, ticket: str | None, hosts: Iterable[str], *, behind_proxy: bool
    ) -> None:
        """A `ticket` stands in for the token in a link, for one browser."""
        self._app = app
        self._token = token
        self._ticket = ticket
        self._ticket_used = False
        self._behind_proxy = behind_proxy
        self._hosts = {*LOOPBACK_NAMES, *(host.lower() for host in hosts)}
        # Browsers send a cookie to every port of a host. So it is not the token, and it ends with this process.
        self._session = secrets.token_urlsafe(32)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_policy(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        request = Request(scope)
        try:
            handler = self._admit(request)
        except Rejected as error:
            handler = problems.respond(error)
            if request.headers.get("sec-fetch-dest") == "document":  # a person is reading
                page = f"<p>{html.escape(str(error))}</p>"
                if error.status == 401:
                    page += _SIGN_IN
                handler = _document(page, error.status, error.headers)
        await handler(scope, receive, send_with_policy)

    def _admit(self, request: Request) -> ASGIApp:
        headers = request.headers
        # 1. The name. Another site's page could otherwise point its own name at this address.
        host = _HOST.fullmatch(headers.get("host", "").lower())
        if not host or (host["ipv6"] or host["name"]) not in self._hosts:
            raise Rejected(403, "This server does not go by that name. To add a name, start it with --allow-host.")
        # 2. The page that is asking, if any.
        schemes = ("https", "http") if self._behind_proxy else (request.scope["scheme"],)
        origin = headers.get("origin")
        if origin is not None and origin.lower() not in (f"{scheme}://{host[0]}" for scheme in schemes):
            raise Rejected(403, "Only this server's own page may ask from a browser.")
        # 3. The token, in the link or in a header.
        cookie = f"fedknn-{host['port'] or 'web'}"
        link = re.search("(?:^|&)token=(.*)", request.scope["query_string"].decode("latin-1"))
        if request.method == "GET" and request.scope["path"] == "/" and link:
            self._check_link(link[1], request.cookies.get(cookie, ""))
            return self._sign_in(request, cookie)
        if "authorization" in headers:
            kind, _, token = headers["authorization"].partition(" ")
            _require(token.strip() if kind.lower() == "bearer" else "", self._token, _FOR_A_PROGRAM)
            return self._app
        # 4. Or the cookie. A browser adds it unasked, so the request must be seen to come from the page or its user.
        from_browser = "sec-fetch-site" in headers
        _require(request.cookies.get(cookie, ""), self._session, _FOR_A_PERSON if from_browser else _FOR_A_PROGRAM)
        foreign = headers.get("sec-fetch-site", "none") not in ("same-origin", "none")
        foreign_beyond_the_page = foreign and request.scope["path"] != "/"
        sends_without_origin = origin is None and request.method not in ("GET", "HEAD")
        if foreign_beyond_the_page or sends_without_origin:
            raise Rejected(403, "The cookie serves only this server's own page. Send the token as Authorization.")
        return self._app

    def _check_link(self, written: str, session: str) -> None:
        """Admit a link that holds the unused ticket, or the token."""
        if self._ticket and _same(written, self._ticket):
            if self._ticket_used and not _same(session, self._session):
                raise Rejected(401, "This link has been used, and it works only once.", _CHALLENGE)
            self._ticket_used = True
            return
        # People paste a token into a link as it is, and a form encodes it.
        readings = (written, unquote(written), unquote(written.split("&")[0]))
        if not any(_same(reading, self._token) for reading in readings):
            raise Rejected(401, "This link's token is wrong, or is from before the server was restarted.", _CHALLENGE)

    def _sign_in(self, request: Request, cookie: str) -> Response:
        scheme = request.headers.get("x-forwarded-proto") if self._behind_proxy else None
        secure = "https" in (scheme, request.scope["scheme"])
        response: Response = RedirectResponse("/", 303)
        if request.headers.get("sec-fetch-site") == "cross-site":  # a redirect would be too, and get no strict cookie
            response = _document('<meta http-equiv="refresh" content="0; url=/"><a href="/">Go on</a>')
        response.set_cookie(cookie, self._session, httponly=True, samesite="strict", secure=secure)
        return response


def _same(offered: str, secret: str) -> bool:
    return hmac.compare_digest(offered.encode(errors="replace"), secret.encode())


def _require(offered: str, secret: str, refusal: str) -> None:
    if not _same(offered, secret):
        raise Rejected(401, refusal, _CHALLENGE)


def _document(body: str, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>Similar patients</title>'
    return HTMLResponse(f'<!doctype html><html lang="en">{head}{body}</html>', status, headers)
