"""Counts two streams' time differences along every straight line of offset and drift.

B's clicks are cut into segments, so short that no drift in range moves the peak by a bin within
one. Each segment gets a histogram of its lags behind A's clicks. The histograms are then added up
along all slopes at once, by the tree that pulsar searches use (Taylor, 1974).
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from framefree_shared.timing.clicks import Times, times_between
from framefree_shared.timing.peaks import surprise

Rows = NDArray[np.float32]

FINEST_BIN_PS = 250
# Wider peaks are looked for too, as from slow detectors or unequal delays.
_WIDEST_PEAK_PS = 32_000
_BLOCK = 256  # lags that share one estimate of the background
_CHUNK_CELLS = 1 << 21
_MOST_SEGMENTS = 1 << 11
_MOST_FFT_BINS = 1 << 24
_BATCH = 1 << 16
_SLOW_COMB_PS = 16_000
_KEPT_A_CHUNK, _MOST_LINES = 3, 32

# What each kind of step costs on a usual processor. Only the search's resolution depends on them.
_DIFFERENCE_S, _LOOKUP_S, _ROW_S = 6e-9, 50e-9, 40e-6
_CELL_S, _TREE_LEVEL_S, _FFT_POINT_S = 3e-9, 0.6e-9, 14e-9
# Listing every difference gives the full resolution, so it may take this much longer.
_LISTING_ALLOWANCE = 3.0


@dataclass(frozen=True)
class LagGrid:
    """The resolution and the method of one search."""

    bin_ps: float
    segments: int  # and so the number of slopes; a power of two
    first_lag: int
    lags: int
    by_fft: bool  # if not, every time difference is listed
    widths: int  # how many widths of peak are tried, each twice the last
    accidentals: float  # how many time differences fall along one line by chance

    @property
    def cells(self) -> int:
        """The number of lines that are tried."""
        return self.segments * self.lags

    @property
    def chunk_lags(self) -> int:
        """How many lags are worked on at once, which bounds the memory."""
        chunks = math.ceil(self.lags / max(_CHUNK_CELLS // self.segments, 2 * self.segments))
        chunks = 2 * math.ceil(chunks / 2) if self.cells > 1 << 16 else chunks  # for both cores
        return _BLOCK * math.ceil(self.lags / chunks / _BLOCK)

    @property
    def columns(self) -> int:
        """The length of a chunk's rows, whose ends only feed the slopes and the wider peaks."""
        return self.chunk_lags + self.segments + (1 << self.widths)


@dataclass(frozen=True, order=True)
class LagLine:
    """A line along which the time differences pile up."""

    score: float  # its surprise, less the log of the number of lines tried
    late_ps: float  # B's lateness, in the middle of B's clicks
    drift: float
    width_ps: float
    pairs: float
    accidentals: float


def finest_grid(
    a: Times, b: Times, offset_ps: float, drift: float, comb_ps: float, effort_s: float
) -> LagGrid:
    """Return the finest grid over ±`offset_ps` and ±`drift` that takes about this much CPU time.

    B's times are by A's clock, as far as that is known.
    """
    # Bins that divide the sway by a power of two waste no slope.
    wanted_ps = max(2 * drift * (int(b[-1] - b[0]) + 1), FINEST_BIN_PS)
    wanted_ps /= 2 ** math.floor(math.log2(wanted_ps / FINEST_BIN_PS))
    while True:
        for cost_s, grid in _grids(a, b, offset_ps, drift, comb_ps, wanted_ps, _LISTING_ALLOWANCE):
            is_coarsest = grid.by_fft and grid.lags + int(b[-1] - b[0]) / grid.bin_ps < 1000
            if cost_s <= effort_s or is_coarsest:
                return grid
        wanted_ps *= math.sqrt(2)


def quickest_grid(
    a: Times, b: Times, offset_ps: float, drift: float, comb_ps: float, bin_ps: float
) -> tuple[float, LagGrid]:
    """Return the CPU time in seconds and the grid of the quicker method, for bins of this size."""
    return min(_grids(a, b, offset_ps, drift, comb_ps, bin_ps, 1), key=lambda each: each[0])


def _grids(
    a: Times,
    b: Times,
    offset_ps: float,
    drift: float,
    comb_ps: float,
    wanted_ps: float,
    allowance: float,
) -> Iterator[tuple[float, LagGrid]]:
    """Yield each method's cost and grid, with the cost of listing divided by the allowance."""
    span_ps = int(b[-1] - b[0]) + 1
    sway_ps = 2 * drift * span_ps
    low_ps = max(-offset_ps, int(a[0] - b[-1])) - sway_ps / 4
    high_ps = min(offset_ps, int(a[-1] - b[0])) + sway_ps / 4
    bin_ps, widths = _bin_for(wanted_ps, comb_ps)
    segments = 2 ** math.ceil(math.log2(max(sway_ps / bin_ps, 1)) - 1e-9)
    first = math.floor(low_ps / bin_ps) - 2
    lags = max(math.ceil(high_ps / bin_ps) + 2 - first, 1)
    if segments > _MOST_SEGMENTS:
        return
    accidentals = len(b) * len(a) * bin_ps / (int(a[-1] - a[0]) + 1)
    for by_fft in (False, True):
        grid = LagGrid(bin_ps, segments, first, lags, by_fft, widths, accidentals)
        chunks, columns = math.ceil(lags / grid.chunk_lags), grid.columns
        rows, bins = chunks * segments, math.ceil(span_ps / bin_ps)
        cost_s = rows * columns * (_CELL_S + _TREE_LEVEL_S * math.log2(segments))
        if by_fft:
            length, blocks = _fft_blocks(grid, bins)
            cost_s += rows * blocks * (length + columns) * _FFT_POINT_S
            cost_s = cost_s if bins + lags <= _MOST_FFT_BINS else math.inf
        else:
            share_in_reach = min(chunks * columns * bin_ps / int(a[-1] - a[0] + 1), 1)
            differences = len(b) * len(a) * share_in_reach
            listing_s = differences * _DIFFERENCE_S + chunks * len(b) * _LOOKUP_S + rows * _ROW_S
            cost_s += listing_s / allowance
        yield cost_s, grid


def _bin_for(wanted_ps: float, comb_ps: float) -> tuple[float, int]:
    """Return a bin that treats all teeth of a comb alike, and how many widths to try with it."""
    if comb_ps > max(_SLOW_COMB_PS, 4 * wanted_ps):
        return max(wanted_ps, 2000), 1
    bin_ps = comb_ps * math.ceil(wanted_ps / comb_ps) if comb_ps else wanted_ps
    return bin_ps, max(2, math.floor(math.log2(_WIDEST_PEAK_PS / bin_ps)))


def _fft_blocks(grid: LagGrid, bins: int) -> tuple[int, int]:
    """Return the length of the blocks of B's bins that are transformed, and how many a segment."""
    blocks = math.ceil(bins / grid.segments / max(grid.columns, _BATCH))
    return math.ceil(bins / grid.segments / blocks), blocks


def best_lines(a: Times, b: Times, grid: LagGrid) -> list[LagLine]:
    """Return the lines that stand out most, best first, and each at an offset of its own."""
    span_ps, histograms = int(b[-1] - b[0]) + 1, partial(_listed, a, b, grid)
    segment_ps = span_ps / grid.segments
    if grid.by_fft:
        first, bins = grid.first_lag - grid.segments, math.ceil(span_ps / grid.bin_ps)
        last = bins + grid.first_lag + grid.lags + grid.columns
        binned = _Binned(a, int(b[0]), grid, first, last), _Binned(b, int(b[0]), grid, 0, bins)
        histograms = partial(_correlated, *binned, grid)
        segment_ps = math.prod(_fft_blocks(grid, bins)) * grid.bin_ps
    chunk = partial(_chunk_lines, histograms, grid)
    starts = range(grid.first_lag, grid.first_lag + grid.lags, grid.chunk_lags)
    with ThreadPoolExecutor(2) as pool:  # NumPy and SciPy let go of the interpreter's lock
        candidates = sorted(chain.from_iterable(pool.map(chunk, starts)), reverse=True)
    lines: list[LagLine] = []
    for score, lag, slope, width, pairs, accidentals in candidates[:_MOST_LINES]:
        drift = -slope * grid.bin_ps / (segment_ps * max(grid.segments - 1, 1))
        # A listed difference is rounded down, where a correlation of bins rounds it to the nearest.
        late_ps = -(lag - grid.by_fft / 2) * grid.bin_ps + drift * (span_ps - segment_ps) / 2
        line = LagLine(score, late_ps, drift, width * grid.bin_ps, pairs, accidentals)
        if all(abs(late_ps - o.late_ps) > 2 * max(o.width_ps, line.width_ps) for o in lines):
            lines.append(line)
    return lines


def _chunk_lines(
    histograms: Callable[[int, Rows], None], grid: LagGrid, start: int
) -> list[tuple[float, float, float, int, float, float]]:
    """Return score, first segment's lag, slope, width, pairs and accidentals of the best lines."""
    rows = np.zeros((grid.segments + 1, grid.columns), dtype=np.float32)
    histograms(start, rows[:-1])
    sums, candidates = _along_slopes(rows), []
    means = sums[:, : grid.chunk_lags].reshape(grid.segments, -1, _BLOCK).mean(axis=2)
    for level in range(grid.widths):
        # Two bins together, since the peak can fall on their border.
        sums, width, step = sums[:, :-1] + sums[:, 1:], 2 << level, 1 << level
        blocks = sums[:, : grid.chunk_lags >> level].reshape(len(sums), -1, _BLOCK >> level)
        excess = blocks.max(axis=2) - width * means[::step]
        tried = math.log(grid.cells / step / min(step, grid.segments))
        for _ in range(_KEPT_A_CHUNK):
            row, block = np.unravel_index(np.argmax(excess), excess.shape)
            pairs, chance = float(excess[row, block]), width * grid.accidentals
            lag = start + block * _BLOCK + (np.argmax(blocks[row, block]) + 1) * step
            slope = row * step - (grid.segments - 1) // 2
            score = surprise(chance + pairs, chance) - tried
            candidates.append((score, float(lag), float(slope), width, pairs, chance))
            excess[:, block] = 0
        sums = sums[::2, ::2]
    return candidates


def _along_slopes(rows: Rows) -> Rows:
    """Return, in row d, the sum of the segments' rows along a line that climbs d bins in all.

    The last of `rows` is spare, so that a shifted row can reach past its end.
    """
    segments, columns = len(rows) - 1, rows.shape[1]
    spare, slopes = np.zeros_like(rows), 1
    row_bytes, cell_bytes = rows.strides
    while slopes < segments:
        shape = (segments // (2 * slopes), slopes, columns)
        first_halves = rows[:-1].reshape(-1, 2, slopes, columns)[:, 0]
        joined = spare[:-1].reshape(-1, slopes, 2, columns)
        skewed = (2 * slopes * row_bytes, row_bytes + cell_bytes, cell_bytes)
        for odd in (0, 1):
            second_halves = as_strided(rows[slopes, odd:], shape, skewed, writeable=False)
            np.add(first_halves, second_halves, out=joined[:, :, odd])
        rows, spare, slopes = spare, rows, 2 * slopes
    return rows[:-1]


def _listed(a: Times, b: Times, grid: LagGrid, start: int, rows: Rows) -> None:
    """Fill each segment's row by listing its time differences, which suits sparse ones."""
    edges_ps = b[0] + np.linspace(0, b[-1] - b[0] + 1, grid.segments + 1).astype(np.int64)
    reach_ps = math.floor((rows.shape[1] - 1) * grid.bin_ps)
    each = len(a) * min(reach_ps / (int(a[-1] - a[0]) + 1), 1)
    cuts, batch = np.searchsorted(b, edges_ps), max(1, int(_BATCH / (each + 1)))
    for segment, row in enumerate(rows):
        # Each row starts half a bin lower than the last, so that the slopes go both ways.
        low_ps = round((start - segment // 2) * grid.bin_ps)
        for first in range(cuts[segment], cuts[segment + 1], batch):
            lows_ps = b[first : min(first + batch, cuts[segment + 1])] + low_ps
            nearby = a[slice(*np.searchsorted(a, (lows_ps[0], lows_ps[-1] + reach_ps)))]
            begins = np.searchsorted(nearby, lows_ps)
            counts = np.searchsorted(nearby, lows_ps + reach_ps) - begins
            places = np.repeat(begins - (np.cumsum(counts) - counts), counts)
            places += np.arange(len(places))
            lags_ps = nearby.take(places)
            lags_ps -= np.repeat(lows_ps, counts)
            np.add.at(row, (lags_ps * (1 / grid.bin_ps)).astype(np.intp), np.float32(1))


class _Binned:
    """A stream's clicks in bins, counted from `origin_ps`, as far as they lie in a given range."""

    def __init__(
        self, times_ps: Times, origin_ps: int, grid: LagGrid, first: int, last: int
    ) -> None:
        ends = (int(times_ps[end] - origin_ps) // grid.bin_ps for end in (0, -1))
        self._first = max(first, int(next(ends)))
        self.bins = max(min(last, int(next(ends)) + 1) - self._first, 0)
        self._counts = np.zeros(self.bins, dtype=np.uint16)

        def starts_ps(bins: NDArray[np.intp]) -> Times:
            return np.asarray(origin_ps + np.ceil(bins * grid.bin_ps).astype(np.int64))

        for start, stop in _batches(self.bins, 16 * _BATCH):
            edges = np.array([start, stop]) + self._first
            batch_ps = times_between(times_ps, *starts_ps(edges))
            if len(batch_ps) > 4 * (stop - start):
                edges_ps = starts_ps(np.arange(edges[0], edges[1] + 1))
                counts = np.diff(np.searchsorted(batch_ps, edges_ps))
            else:
                places = ((batch_ps - origin_ps) / grid.bin_ps - edges[0]).astype(np.intp)
                counts = np.bincount(places, minlength=stop - start)[: stop - start]
            self._counts[start:stop] = np.minimum(counts, 0xFFFF)
        self._mean = np.float32(self._counts.mean() if self.bins else 0)

    def write(self, start: int, out: Rows) -> None:
        """Write the bins from `start` on, less their mean, which would drown the peak."""
        start -= self._first
        low, high = max(start, 0), min(start + len(out), self.bins)
        if low < high:
            np.subtract(self._counts[low:high], self._mean, out=out[low - start : high - start])


def _correlated(a: _Binned, b: _Binned, grid: LagGrid, start: int, rows: Rows) -> None:
    """Fill each segment's row by a cross-correlation, which suits dense time differences."""
    from scipy import fft  # slow to import, and most runs have no clocks to find

    (length, blocks), columns = _fft_blocks(grid, b.bins), rows.shape[1]
    size = fft.next_fast_len(length + columns, real=True)
    for first, last in _batches(grid.segments * blocks, max(4, 4 * _BATCH // size)):
        bins_a, bins_b = np.zeros((2, last - first, size), dtype=np.float32)
        for row, block in enumerate(range(first, last)):
            a.write(block * length + start - block // blocks // 2, bins_a[row, : length + columns])
            b.write(block * length, bins_b[row, :length])
        spectra = fft.rfft(bins_b).conj()
        spectra *= fft.rfft(bins_a)
        for block, sums in enumerate(fft.irfft(spectra, size), start=first):
            rows[block // blocks] += sums[:columns]


def _batches(count: int, size: int) -> Iterator[tuple[int, int]]:
    return ((start, min(start + size, count)) for start in range(0, count, size))
