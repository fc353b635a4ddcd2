"""The history's SQLite file: its schema, and opening it."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from framefree_shared.errors import InputError

VERSION = 1
_APPLICATION = int.from_bytes(b"ffre")

# Events and buckets repeat what checks hold, so that no page has to read many of those.
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS checks (
    id INTEGER PRIMARY KEY AUTOINCREMENT, link TEXT NOT NULL, time_s REAL NOT NULL,
    checkup BLOB NOT NULL);
CREATE INDEX IF NOT EXISTS checks_by_link ON checks (link, id);
CREATE INDEX IF NOT EXISTS checks_by_time ON checks (time_s);
CREATE TABLE IF NOT EXISTS events (
    link TEXT NOT NULL, check_id INTEGER NOT NULL, PRIMARY KEY (link, check_id)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS tallies (
    link TEXT NOT NULL, status TEXT NOT NULL, checks INTEGER NOT NULL,
    PRIMARY KEY (link, status)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS buckets (
    link TEXT NOT NULL, width_s INTEGER NOT NULL, start_s INTEGER NOT NULL, figure TEXT NOT NULL,
    checks INTEGER NOT NULL, low REAL NOT NULL, total REAL NOT NULL, high REAL NOT NULL,
    PRIMARY KEY (link, width_s, start_s, figure)) WITHOUT ROWID;
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {VERSION};
COMMIT;
"""


@contextmanager
def database_errors(path: Path) -> Iterator[None]:
    """Turn SQLite's errors into an InputError that names the history file."""
    try:
        yield
    except (sqlite3.Error, UnicodeDecodeError) as error:  # the latter, of a damaged schema
        raise InputError(
            f"{path}: the history cannot be used ({error}). Check the disk and the permissions, "
            "or name another file with `history`."
        ) from error


@contextmanager
def opened(path: Path, writable: bool) -> Iterator[sqlite3.Connection]:
    """Open the history's database and check its format. If `writable`, create it when missing."""
    if not writable and not path.exists():
        raise InputError(f"{path}: there is no history yet. `framefree monitor` writes it.")
    address = f"{path.resolve().as_uri()}?mode={'rwc' if writable else 'ro'}"
    with database_errors(path), closing(_connect(address)) as database:
        application, version, tables = database.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        is_new = writable and not tables
        if application != _APPLICATION and not is_new:
            raise InputError(f"{path}: it is not a framefree history. Name another with `history`.")
        if version > VERSION:
            raise InputError(
                f"{path}: its format is {version}, and this release reads format {VERSION}. "
                "Upgrade framefree."
            )
        if writable:
            # Readers never hold up a check, and a commit is on the disk when it returns.
            database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
        if is_new:
            database.executescript(_SCHEMA)
        yield database


def _connect(address: str) -> sqlite3.Connection:
    # A download is read piece by piece, each in whichever thread is free.
    return sqlite3.connect(address, timeout=30, uri=True, check_same_thread=False)
