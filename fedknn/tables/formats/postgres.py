"""A PostgreSQL table, view or query, read through ADBC in one read-only snapshot."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from fedknn.errors import InputError, import_extra
from fedknn.tables.arrays import mixed
from fedknn.tables.base import HeldSource, Source, wanted_positions
from fedknn.tables.errors import QueryError, setting
from fedknn.tables.formats.query import Query
from fedknn.tables.interrupts import stopped_by
from fedknn.tables.options import TableOptions
from fedknn.text import printable

CONNECT_SECONDS = 10
LOCK_SECONDS = 5

_SNAPSHOT = (
    "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY",
    # An unchanged table then gives its rows in the same order at every reload.
    "SET LOCAL synchronize_seqscans = off",
    "SET LOCAL max_parallel_workers_per_gather = 0",
)
# The types whose values the driver hands over as they are. It gives money in cents, wraps a large oid around, and
# passes on many others in their wire format, so the server turns all others into text.
_NUMBERS = ("smallint", "integer", "bigint", "real", "double precision")
_AS_THEY_ARE = re.compile(rf"({'|'.join(_NUMBERS)})(\[\])?|boolean|bytea|date|interval|timestamp .*|time without .*")
# SQLSTATE classes about connections, rights, names and resources. Others may quote a cell.
_SAFE_STATES = ("08", "0A", "25", "28", "3D", "3F", "40", "42", "53", "55", "57")
_URL = re.compile(
    r"(?i:postgres(?:ql)?)://(?:(?P<user>[^:@/?]*)(?::(?P<password>[^@/]*))?@)?"
    r"(?P<place>(?:(?:\[[^\]@]*\]|[^:@/?,\[]*)(?::\d*)?,?)(?:,[^@/?]*)?(?:/[^@?]*)?)(?:\?(?P<query>[^@]*))?"
)


@dataclass(frozen=True, repr=False)
class _Address:
    url: str
    shown: str
    secrets: tuple[str, ...]

    @staticmethod
    def parse(url: str) -> "_Address":
        """Refuses what libpq would misread, since its complaints repeat parts of the URL."""
        parts = _URL.fullmatch(url)
        pairs = [pair.split("=") for pair in (parts["query"] or "").split("&") if pair] if parts else []
        if not parts or any(len(pair) != 2 for pair in pairs) or re.search(r"\s|%(?![\da-fA-F]{2})|%00", url):
            raise InputError(
                "The database URL is malformed. It looks like postgresql://user@host:5432/database, with "
                "special characters percent-encoded. Keep the password in ~/.pgpass or PGPASSWORD."
            )
        settings = {unquote(key): value for key, value in pairs}
        secrets = [parts["password"], *(v for k, v in settings.items() if re.search("(?i)pass|secret", k))]
        url = "postgresql://" + url.partition("://")[2].rstrip("?&")
        if "connect_timeout" not in settings and "PGCONNECT_TIMEOUT" not in os.environ:
            url += f"{'&' if pairs else '?'}connect_timeout={CONNECT_SECONDS}"
        url += f"{'&' if '?' in url else '?'}client_encoding=UTF8"  # the driver takes all text for that
        user = f"{parts['user']}@" if parts["user"] else ""
        return _Address(url, f"postgresql://{user}{parts['place']}", tuple(filter(None, secrets)))

    def scrub(self, error: Exception) -> str:
        """The driver's first sentence, without any password."""
        message = str(error)
        if self.secrets and "URI" in message:
            return "the URL has a setting that PostgreSQL does not know"
        for secret in sorted({*self.secrets, *map(unquote, self.secrets)}, key=len, reverse=True):
            message = message.replace(secret, "***")
        message = re.sub(r"(?s)^.*?(ERROR: +|Failed to connect: |\[libpq\] (?!.*(ERROR|Failed)))", "", message)
        return printable(message.partition("\n")[0].rstrip(". "))


def open_postgres(url: str, options: TableOptions, wanted: Sequence[str]) -> Source:
    address = _Address.parse(url)
    query = Query.of(options)
    if (options.table is None) == (query is None):
        raise InputError(f"{address.shown} needs either {setting('table')} or `query` (or `query_file`) in [data].")
    origin = f"{address.shown}, {query.name if query else f'table {options.table!r}'}"
    relation = f"(\n{query.sql}\n) AS site_rows" if query else _table(options.table or "")
    driver = import_extra("adbc_driver_postgresql.dbapi", "postgres", "Reading from PostgreSQL")
    try:
        connection = driver.connect(address.url)
    except (driver.Error, UnicodeError) as error:
        raise InputError(
            f"Cannot connect to {address.shown}: {address.scrub(error)}. "
            "Check the URL, and the password in ~/.pgpass or PGPASSWORD."
        ) from None
    try:
        with connection, connection.cursor() as cursor, stopped_by(cursor.adbc_cancel):
            for statement in _SNAPSHOT:
                cursor.execute(statement)
            cursor.execute("SELECT current_setting('lock_timeout')")
            if cursor.fetch_arrow_table()[0][0].as_py() == "0":
                cursor.execute(f"SET LOCAL lock_timeout = '{LOCK_SECONDS}s'")
            return _read(cursor, relation, wanted, options.encoding, origin)
    except (driver.Error, pa.ArrowException, OSError) as error:
        state = getattr(error, "sqlstate", None) or ""
        if query:
            origin = f"{address.shown}, {query.place(_before_fault(error, query))}"
        if state == "55P03":
            advice = "Try again when that is done."
            raise InputError(f"Cannot read {origin}: another session has locked it. {advice}") from None
        if state in ("22021", "22P05"):
            raise InputError(
                f"Cannot read {origin}: some of its text is not in the encoding that the database states. "
                f"If that is SQL_ASCII, set {setting('encoding')} to the real one, such as cp1252."
            ) from None
        if state.startswith(_SAFE_STATES):
            raise InputError(f"Cannot read {origin}: {address.scrub(error)}.") from None
        raise QueryError(
            f"Cannot read {origin}: the database failed while sending rows (SQLSTATE {state or 'unknown'}). "
            "`site-agent check` shows its message.",
            address.scrub(error),
        ) from None


def _quote(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _before_fault(error: Exception, query: Query) -> str | None:
    """The lines of the query up to the fault. The statement that the server saw has one more above them."""
    line = re.search(r"\nLINE (\d+):", str(error))
    return "\n".join(query.sql.split("\n")[: int(line[1]) - 1]) if line else None


def _table(name: str) -> str:
    # schema.table; a name with a dot of its own comes in double quotes.
    parts = re.findall(r'"((?:[^"]|"")+)"(?=\.|$)|([^.]+)', name)
    return ".".join(_quote(quoted.replace('""', '"') or bare) for quoted, bare in parts)


def _read(cursor: Any, relation: str, wanted: Sequence[str], encoding: str | None, origin: str) -> Source:
    def fetch(query: str) -> pa.Table:
        cursor.execute(query)
        return cursor.fetch_arrow_table()

    names = fetch(f"SELECT * FROM {relation} LIMIT 0").column_names
    # A repeated name cannot be selected; asking for it is reported as for any other format.
    held = [i for i in wanted_positions(names, wanted) if names.count(names[i]) == 1]
    if not held:
        return HeldSource(origin, names, 0, {})
    quoted = [_quote(names[i]) for i in held]
    asked = ", ".join(f"pg_typeof(COALESCE(t.{name}, NULL))::text" for name in quoted)  # a domain gives its base type
    nothing = f"(SELECT {', '.join(quoted)} FROM {relation} LIMIT 0) AS t"
    kinds = fetch(f"SELECT ARRAY[{asked}] FROM (SELECT) AS one LEFT JOIN {nothing} ON true")[0][0].as_py()
    if encoding and fetch("SELECT current_setting('server_encoding')")[0][0].as_py() != "SQL_ASCII":
        encoding = None  # the server knows better
    selected = ", ".join(_selected(name, kind, raw=bool(encoding)) for name, kind in zip(quoted, kinds, strict=True))
    table = fetch(f"SELECT {selected} FROM {relation}")
    try:
        columns = {
            i: [_cells(chunk, kind, encoding) for chunk in column.chunks]
            for i, kind, column in zip(held, kinds, table.columns, strict=True)
        }
    except (UnicodeError, LookupError):
        raise InputError(f"The text in {origin} is not {encoding}. Correct {setting('encoding')}.") from None
    return HeldSource(origin, names, table.num_rows, columns)


def _selected(name: str, kind: str, *, raw: bool) -> str:
    if _AS_THEY_ARE.fullmatch(kind):
        return name
    if kind == "oid":
        return f"{name}::bigint"
    array_suffix = "[]" if kind.endswith("[]") else ""
    text = (
        f"{name}::numeric{array_suffix}::text{array_suffix}"
        if kind == f"money{array_suffix}"
        else f"{name}::text{array_suffix}"
    )
    return f"convert_to({text}, 'SQL_ASCII')" if raw and not array_suffix else text


def _cells(array: pa.Array, kind: str, encoding: str | None) -> pa.Array:
    if encoding and pa.types.is_binary(array.type):
        array = pa.array([cell and cell.decode(encoding) for cell in array.to_pylist()], pa.string())
    return mixed(array, array.cast(pa.float64())) if kind in ("numeric", "money") else array
