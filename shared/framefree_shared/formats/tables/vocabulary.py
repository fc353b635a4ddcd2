"""What the title of a table, or the label of a row, says of the numbers that follow."""

import re

_START = r"^\W*(?:\w+\W+)?"  # the word may be the first or the second
_NO_COUNTS = re.compile(
    _START + r"(?:theor|expect|ideal|simul|predict|model|fit\b|singl|accid|acc\b|background|dark"
    r"|errors?\b|std|sigma|uncert|prob|normali|zufäll|einzel)",
    re.IGNORECASE,
)
_TIMES = re.compile(
    _START
    + r"(?:t|times?|seconds|durations?|exposures?|\w*zeit(?:en)?)"
    + r"(?:[\W_]+(?:in )?(?:s|ms|sec|min))?\W*$",
    re.IGNORECASE,
)
_MOST_WORDS = 5
TIME_WITH_UNIT = re.compile(r"\b\d+(?:[.,]\d+)? ?(?:s|ms|sec|seconds|min)\b")
A_ROW_EACH = "Give each projection a row, with the columns projection, count and seconds"
TIMES_CURE = (
    f"its counting times stand apart from the counts. {A_ROW_EACH}; or say `time='none'` if all "
    "times are equal."
)


def names_times(caption: str) -> bool:
    """Return whether the caption announces counting times, as "Time (s)" does."""
    return bool(_TIMES.search(caption[:80]))


def names_no_counts(caption: str) -> bool:
    """Return whether the caption announces theory, singles, errors, times or the like."""
    is_short = len(caption.split()) <= _MOST_WORDS and not re.search(r"\b(?:not?|with)\b", caption)
    return (is_short and bool(_NO_COUNTS.search(caption[:80]))) or names_times(caption)
