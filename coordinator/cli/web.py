"""`coordinator web`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from coordinator.cli import flags
from fedknn.cli import example, group, note
from fedknn.errors import import_extra

if TYPE_CHECKING:
    from coordinator.asker import Asker
    from coordinator.web.server import Server

app = group("")

ADDRESS = "127.0.0.1:8750"
Listen = Annotated[str, typer.Option(metavar="HOST:PORT", envvar="FEDKNN_LISTEN", help="Where the page is served.")]


@app.command(
    epilog=example("""
    coordinator web
    coordinator web --listen 0.0.0.0:8443 --allow-host knn.example.org --tls-certificate web.pem --tls-key web.key
    """)
)
def web(
    listen: Listen = ADDRESS,
    allow_host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A name by which callers reach the server. Repeatable.")
    ] = None,
    tls_certificate: Annotated[Path | None, typer.Option(metavar="FILE", help="Serve HTTPS with this chain.")] = None,
    tls_key: Annotated[Path | None, typer.Option(metavar="FILE", help="The certificate's key.")] = None,
    behind_proxy: Annotated[
        bool, typer.Option("--behind-proxy", help="Allow plain HTTP beyond loopback, for a proxy that adds TLS.")
    ] = False,
    synopsis: flags.Synopsis = None,
    config: flags.Config = flags.DEFAULT,
) -> None:
    """Serve a page and an HTTP API. The token is FEDKNN_WEB_TOKEN, or a random one in the link that is printed."""

    server = listening(
        listen, hosts=allow_host or (), certificate=tls_certificate, key=tls_key, behind_proxy=behind_proxy
    )
    with flags.asker(config, synopsis) as asker:
        serve(server, asker)


def listening(address: str, **settings: Any) -> "Server":
    for module in ("starlette", "uvicorn"):
        import_extra(module, "web", "The page")
    from coordinator.web.server import Server

    return Server(address, **settings)


def serve(server: "Server", asker: "Asker") -> None:
    running = server.prepare(asker)
    note("Open this link. Whoever has its token can ask as you. Ctrl-C stops the server.")
    print(server.link, flush=True)
    server.run(running)
