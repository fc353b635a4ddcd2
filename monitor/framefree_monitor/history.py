"""The history of checks, in an SQLite file, and its export as CSV."""

import csv
import io
import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from framefree_monitor.checkup import BEST_FIRST, FIGURES, Checkup, ServiceTotals, Status
from framefree_shared.errors import InputError
from framefree_shared.limits import MAX_CHANNELS

DAY_S = 86_400
# So that a clock which leaps ahead cannot wipe the history at once.
_MOST_PRUNED = 10
_PIECE_CHARACTERS = 1 << 16  # of the CSV
_VERSION = 1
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
PRAGMA user_version = {_VERSION};
COMMIT;
"""


class ChartPeriod(NamedTuple):
    """A period of time that a chart can show, and the time that each of its points covers."""

    length_s: int
    width_s: int


PERIODS = {
    "minute": ChartPeriod(60, 1),
    "10 minutes": ChartPeriod(600, 1),
    "hour": ChartPeriod(3600, 10),
    "day": ChartPeriod(DAY_S, 300),
    "week": ChartPeriod(7 * DAY_S, 1800),
    "month": ChartPeriod(31 * DAY_S, 7200),
    "year": ChartPeriod(366 * DAY_S, DAY_S),
}
# The longest period that each width of bucket serves.
_KEPT_S = {width_s: length_s for length_s, width_s in PERIODS.values()}
ERROR_RATES = ("qber", "qber_realigned")
COUNT_RATES = ("singles_a_hz", "singles_b_hz", "coincidences_hz")
DRIVES = tuple(f"drive_{n + 1}" for n in range(MAX_CHANNELS))  # each as its place in its range
CORRECTION = "correction_deg"
RANK = "rank"  # the status as a figure, by its place in BEST_FIRST
# The columns of the CSV.
_TEXTS = ("name", "leader", "follower", "status", "diagnosis", "summary", "advice")
_ENDS = ("low", "best", "high")
_ALIGNMENT = ("alignment", "correction_deg", *ServiceTotals.model_fields, *DRIVES)


class Entry(NamedTuple):
    """A stored checkup, with its number in the history."""

    id: int
    checkup: Checkup


class Bucket(NamedTuple):
    """One point of a chart: a figure's lowest, mean and highest value over a stretch of time."""

    start_s: float
    low: float
    mean: float
    high: float


class History:
    """The stored checks of all links. A link is named by its key, LEADER/FOLLOWER."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self.database = database

    def add(self, checkup: Checkup, keep_days: float) -> None:
        """Store a checkup, and drop some expired ones. It is on the disk when this returns."""
        with self.database:
            self.insert(checkup)
            self._prune(checkup.key, checkup.time_s, keep_days * DAY_S)

    def insert(self, checkup: Checkup) -> None:
        """Insert a checkup, and update the events, tallies and buckets.

        The caller must commit the transaction.
        """
        link, run, last = checkup.key, self.database.execute, self.latest(checkup.key)
        packed = zlib.compress(checkup.model_dump_json().encode())
        number = run("INSERT INTO checks VALUES (NULL, ?, ?, ?)", (link, checkup.time_s, packed))
        if last is None or _is_news(checkup, last.checkup):
            run("INSERT INTO events VALUES (?, ?)", (link, number.lastrowid))
        run(
            "INSERT INTO tallies VALUES (?, ?, 1) ON CONFLICT DO UPDATE SET checks = checks + 1",
            (link, checkup.status),
        )
        plotted = ((name, checkup.figures.get(name)) for name in (*ERROR_RATES, *COUNT_RATES))
        values = {
            name: (figure.low, figure.best, figure.high) for name, figure in plotted if figure
        }
        singles = zip(COUNT_RATES, checkup.singles_hz or (), strict=False)
        values |= {name: (rate_hz, rate_hz, rate_hz) for name, rate_hz in singles}
        if alignment := checkup.alignment:
            plain = dict(zip(DRIVES, alignment.places, strict=False))
            plain[CORRECTION] = alignment.correction_deg
            values |= {name: (value, value, value) for name, value in plain.items()}
        rank = BEST_FIRST.index(checkup.status)
        self.database.executemany(
            "INSERT INTO buckets VALUES (?, ?, ?, ?, 1, ?, ?, ?) ON CONFLICT DO UPDATE SET "
            "checks = checks + 1, low = min(low, excluded.low), total = total + excluded.total, "
            "high = max(high, excluded.high)",
            [
                (link, width_s, int(checkup.time_s // width_s * width_s), figure, *three)
                for width_s in _KEPT_S
                for figure, three in (values | {RANK: (rank, rank, rank)}).items()
            ],
        )

    def latest(self, link: str) -> Entry | None:
        return next(iter(self.recent(link, 1)), None)

    def recent(self, link: str, most: int) -> list[Entry]:
        """Return up to `most` of the link's checks, newest first."""
        return list(self._entries("WHERE link = ? ORDER BY id DESC LIMIT ?", link, most))

    def entry(self, number: int) -> Entry | None:
        return next(self._entries("WHERE id = ?", number), None)

    def events(self, link: str, most: int) -> list[Entry]:
        """Return the checks that found a change or followed a gap, newest first."""
        changes = "SELECT check_id FROM events WHERE link = ? ORDER BY check_id DESC LIMIT ?"
        return list(self._entries(f"WHERE id IN ({changes}) ORDER BY id DESC", link, most))

    def every(self, link: str | None) -> Iterator[Entry]:
        """Return all checks of one link, or of all links, oldest first."""
        if link is None:
            return self._entries("ORDER BY id")
        return self._entries("WHERE link = ? ORDER BY id", link)

    def tallies(self, link: str) -> dict[Status, int]:
        """Return how many of the link's checks have had each status."""
        query = "SELECT status, checks FROM tallies WHERE link = ?"
        return dict(self.database.execute(query, (link,)))

    def buckets(self, link: str, period: ChartPeriod, now_s: float) -> dict[str, list[Bucket]]:
        """Return the points of each plotted figure, over the period that ends at `now_s`."""
        points: dict[str, list[Bucket]] = defaultdict(list)
        for figure, *bucket in self.database.execute(
            "SELECT figure, start_s, low, total / checks, high FROM buckets "
            "WHERE link = ? AND width_s = ? AND start_s BETWEEN ? AND ? ORDER BY start_s",
            (link, period.width_s, now_s - period.length_s, now_s),
        ):
            points[figure].append(Bucket(*bucket))
        return points

    def first_s(self, link: str) -> float | None:
        """Return the time of the link's oldest stored check, or None if it has none."""
        query = "SELECT time_s FROM checks WHERE link = ? ORDER BY id LIMIT 1"
        return next((time_s for (time_s,) in self.database.execute(query, (link,))), None)

    def _entries(self, clause: str, *values: object) -> Iterator[Entry]:
        for number, packed in self.database.execute(
            f"SELECT id, checkup FROM checks {clause}", values
        ):
            try:
                yield Entry(number, Checkup.model_validate_json(zlib.decompress(packed)))
            except (ValueError, TypeError, zlib.error) as error:
                raise sqlite3.DatabaseError(f"check {number} is damaged") from error

    def _prune(self, link: str, now_s: float, keep_s: float) -> None:
        run = self.database.execute
        query = "SELECT link, id FROM checks WHERE time_s < ? ORDER BY time_s LIMIT ?"
        for old_link, number in run(query, (now_s - keep_s, _MOST_PRUNED)).fetchall():
            run("DELETE FROM checks WHERE id = ?", (number,))
            run("DELETE FROM events WHERE link = ? AND check_id = ?", (old_link, number))
        self.database.executemany(
            "DELETE FROM buckets WHERE link = ?1 AND width_s = ?2 AND start_s IN (SELECT start_s "
            "FROM buckets WHERE link = ?1 AND width_s = ?2 AND start_s < ?3 "
            "ORDER BY start_s LIMIT ?4)",
            [
                (link, width_s, now_s - min(length_s, keep_s) - width_s, _MOST_PRUNED)
                for width_s, length_s in _KEPT_S.items()
            ],
        )


def _is_news(new: Checkup, last: Checkup) -> bool:
    changed = (new.status, new.diagnosis) != (last.status, last.diagnosis)
    if new.alignment and last.alignment:
        changed |= new.alignment.totals.searches != last.alignment.totals.searches
    return changed or last.is_stale(new.time_s)


@contextmanager
def open_history(path: Path, writable: bool = False) -> Iterator[History]:
    """Open a history, and create it if it is missing and `writable`.

    Raises:
        InputError: The file is no history of this format, or SQLite fails while it is open.
    """
    if not writable and not path.exists():
        raise InputError(f"{path}: there is no history yet. `framefree monitor` writes it.")
    uri = f"{path.resolve().as_uri()}?mode={'rwc' if writable else 'ro'}"
    try:
        # A download is read piece by piece, each in whichever thread is free.
        database = sqlite3.connect(uri, timeout=30, uri=True, check_same_thread=False)
        with closing(database):
            _prepare(database, path, writable)
            yield History(database)
    except (sqlite3.Error, UnicodeDecodeError) as error:  # the latter, of a damaged schema
        raise InputError(
            f"{path}: the history cannot be used ({error}). Check the disk and the permissions, "
            "or name another file with `history`."
        ) from error


def _prepare(database: sqlite3.Connection, path: Path, writable: bool) -> None:
    """Check the file's format, and write the schema into a new one."""
    application, version, tables = database.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) "
        "FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    is_new = writable and not tables
    if application != _APPLICATION and not is_new:
        raise InputError(f"{path}: it is not a framefree history. Name another with `history`.")
    if version > _VERSION:
        raise InputError(
            f"{path}: its format is {version}, and this release reads format {_VERSION}. "
            "Upgrade framefree."
        )
    if writable:
        # Readers never hold up a check, and a commit is on the disk when it returns.
        database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
    if is_new:
        database.executescript(_SCHEMA)


def has_checks(path: Path, link: str) -> bool:
    with open_history(path) as history:
        return history.first_s(link) is not None


def csv_pieces(path: Path, link: str | None) -> Iterator[str]:
    """Yield the history of one link, or of all links, as consecutive pieces of CSV text."""
    piece = io.StringIO()
    writer = csv.writer(piece)
    figures = (f"{name}_{end}" for name in FIGURES for end in _ENDS)
    writer.writerow(["time_utc", *_TEXTS, "verdict", "light", "duration_s", *figures, *_ALIGNMENT])
    with open_history(path) as history:
        for entry in history.every(link):
            writer.writerow(_csv_row(entry.checkup))
            if piece.tell() > _PIECE_CHARACTERS:
                yield piece.getvalue()
                piece.seek(piece.truncate(0))
    yield piece.getvalue()


def _csv_row(checkup: Checkup) -> list[object]:
    when = datetime.fromtimestamp(checkup.time_s, UTC).isoformat(timespec="milliseconds")
    numbers = [getattr(checkup.figures.get(name), end, "") for name in FIGURES for end in _ENDS]
    texts = [_inert(getattr(checkup, name)) for name in _TEXTS]
    run = (checkup.run.verdict, checkup.run.light) if checkup.run else ("", "")
    held: list[object] = []
    if alignment := checkup.alignment:
        totals = alignment.totals.model_dump().values()
        held = [alignment.outcome, alignment.correction_deg, *totals, *alignment.drive]
    held += [""] * (len(_ALIGNMENT) - len(held))
    return [when, *texts, *run, checkup.duration_s, *numbers, *held]


def _inert(text: str) -> str:
    """Return the text with a quote before anything that a spreadsheet would run as a formula.

    Some spreadsheets split cells at semicolons too, so each such part is treated alike.
    """
    parts = " ".join(text.split()).split(";")
    return ";".join(f"'{p}" if p.lstrip(' "').startswith(tuple("=+-@")) else p for p in parts)
