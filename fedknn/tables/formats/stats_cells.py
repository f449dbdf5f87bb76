"""The text and the dates of SAS, SPSS and Stata files. pyreadstat would refuse a whole file for one odd cell."""

import codecs
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

RAW = "ISO-8859-1"
"""With this encoding, pyreadstat hands each byte over as one character."""

_DAY = 86_400
# Where dates count from, in seconds since 1970.
_SPSS = -141_428 * _DAY  # 14 October 1582
_SAS = -3653 * _DAY  # 1 January 1960
_SAS_FORMATS = (
    (r"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|([BE]|IS)8601(D[NTXZ]|LX))[\d.]*", "moment", 1, _SAS),
    (r"(DATE|(WEEK|WORD)DAT[EX]|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|MONYY|([BE]|IS)8601DA)[\d.]*", "day", _DAY, _SAS),
    (r"(TIME|TIMEAMPM|HHMM|TOD|([BE]|IS)8601T[MZ])[\d.]*", "span", 1, 0),
)
_SPSS_FORMATS = (
    (r"(DATETIME|YMDHMS)[\d.]*", "moment", 1, _SPSS),
    (r"([AEJS]?DATE|MOYR|QYR|WKYR)[\d.]*", "day", 1, _SPSS),
    (r"D?TIME[\d.]*", "span", 1, 0),
)
_STATA_FORMATS = ((r"%-?t[cC].*", "moment", 1e-3, _SAS), (r"%-?t?d.*", "day", _DAY, _SAS))
_FORMATS = {"sav": _SPSS_FORMATS, "por": _SPSS_FORMATS, "dta": _STATA_FORMATS}
"""Each is a pattern, what it shows, the seconds in its unit, and its zero."""


def decoder(encoding: str | None, *, cut: bool) -> Callable[..., str]:
    """For text that was read as RAW. Each piece is UTF-8 if it can be, unless an encoding beyond the West is given.

    With `cut`, a field may end in the middle of a character, as in a file that declares UTF-8.
    """
    western = encoding is None or codecs.lookup(encoding).name in ("iso8859-1", "cp1252", "utf-8")

    def decode(text: str, errors: str = "strict") -> str:
        content = text.encode(RAW)
        if not western:
            return content.decode(encoding or RAW, errors)
        try:
            return codecs.getincrementaldecoder("utf-8")().decode(content, final=not cut)
        except UnicodeError:
            return content.decode("cp1252", "replace")

    return decode


def dated(cells: list[Any], kind: str, shown_as: str) -> pa.Array | None:
    """Numbers as the dates or times that their display format makes of them, if it does."""
    for pattern, shown, unit, zero in _FORMATS.get(kind, _SAS_FORMATS):
        if re.fullmatch(pattern, shown_as, re.IGNORECASE):
            seconds = np.clip(np.array(cells, np.float64) * unit + zero, -9e12, 9e12)
            ticks = pa.array(np.rint(np.nan_to_num(seconds) * 1e6).astype(np.int64), mask=np.isnan(seconds))
            times = ticks.cast(pa.duration("us") if shown == "span" else pa.timestamp("us"))
            return times.cast(pa.date32()) if shown == "day" else times
    return None
