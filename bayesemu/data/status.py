"""Columns that say whether each run finished."""

import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesemu.data.cells import MISSING, is_number
from bayesemu.errors import InputError, listing, warn

_OF_RUN = r"((run|job|trial|sim|simulation|solver|exit|case|task) ?)?"
_FLAG = r"(is |has |did )?({})( flag)?"
_STATUS = re.compile(_OF_RUN + r"status( code| flag)?")
# These may as well name an input, so they count only if a value tells of a success or a failure.
_MAYBE_STATUS = re.compile(
    _OF_RUN + r"(state|outcome|result|flag|message|termination|convergence)( reason| flag)?"
    r"|.* status"
)
_SUCCESS = re.compile(
    _OF_RUN + _FLAG.format("valid|ok|converged|success(ful)?|succeeded|finished|completed?|done")
)
_FAILURE = re.compile(_OF_RUN + _FLAG.format("invalid|failed|crashed|killed|aborted|diverged"))
_ERROR_TEXT = re.compile(r"(error|exception|failure)( (message|msg|reason|text))?|traceback")
_REMARK = re.compile(r"(note|remark|comment)s?")
_EXIT_CODE = re.compile(r"(exit|return|error) ?(code|status)|retcode")

_FINISHED = re.compile(
    r"ok(ay)?|good|valid|optimal|up to date|no errors?|success(ful)?|succeeded|true|yes"
    r"|(successfully )?(done|completed?|finished|converged)( successfully| normally| ok)?"
    r"|normal( termination| exit| completion)?|(terminated|exited) normally"
)
_UNFINISHED = re.compile(
    r"\b(fail|error|crash|abort|kill|diverg|cancel|interrupt|invalid|incomplete|segfault|truncat)"
    r"|\b(time ?d? ?out|time ?limit|wall ?time|out of memory|oom|cut short|partial|terminated)\b"
    r"|\b(not|non|un|no) ?(converge|finish|complete|success|ok|run|started)|\bdid not\b"
    r"|\b(pending|queued|running|waiting|pruned|abandoned|preempted|stopped)\b|^(false|no)$"
)
_FAILED_ALONE = re.compile(
    r"(run )?(fail(ed|ure)?|error|crash(ed)?|aborted|killed|diverged|invalid(ated)?"
    r"|cancell?ed|time ?d? ?out|not converged|did not (converge|finish))"
)
_SWITCHES = dict.fromkeys(("true", "t", "yes", "y", "1"), True)
_SWITCHES |= dict.fromkeys(("false", "f", "no", "n", "0"), False)


def _plain(text: Any) -> str:
    if pd.isna(text) or str(text).casefold() in MISSING:
        return ""
    text = re.sub(r"\.0+$|^\w+(State|Status)\.", "", str(text).strip())  # As in TrialState.FAIL.
    return re.sub(r"[\s_]+|(?<=\w)-", " ", text.casefold()).strip(" .!")


def says_failure(text: str) -> bool:
    """Whether a cell holds just a word for a failure, such as "FAILED"."""
    return bool(_FAILED_ALONE.fullmatch(_plain(text)))


def may_be_status(name: Any) -> bool:
    kinds = (_STATUS, _EXIT_CODE, _MAYBE_STATUS, _SUCCESS, _FAILURE, _ERROR_TEXT, _REMARK)
    return any(each.fullmatch(_plain(name)) for each in kinds)


def is_status(name: Any, values: Iterable[Any], is_spare: bool = False) -> bool:
    """A column that `is_spare` can be no input, so its words alone may show it for a status."""
    if not (may_be_status(name) or is_spare):
        return False
    name, values = _plain(name), {*values}
    if _STATUS.fullmatch(name) or _EXIT_CODE.fullmatch(name):
        return True
    if _SUCCESS.fullmatch(name) or _FAILURE.fullmatch(name):  # It could be a count, or a rate.
        words = {*map(_plain, values)} - {""}
        return bool(words) and (words <= {*_SWITCHES} or name.endswith(" flag"))
    if any(is_number(str(each)) for each in values):
        return False
    words = {*map(_plain, values)} - {"", *_SWITCHES}
    if _ERROR_TEXT.fullmatch(name):
        return bool(words)
    if _MAYBE_STATUS.fullmatch(name):
        return any(_FINISHED.fullmatch(each) or _UNFINISHED.search(each) for each in words)
    others = (each for each in words if not says_failure(each))
    is_plain = _REMARK.fullmatch(name) or all(map(_FINISHED.fullmatch, others))
    return bool(is_plain) and any(map(says_failure, words))


def _has_finished(name: str, word: str, words: set[str], finished: set[str]) -> bool | None:
    """Read one of a column's `words`. None means that it is not understood."""
    if words & finished:
        return word in finished
    if _FAILURE.fullmatch(name):
        return not _SWITCHES.get(word, bool(word))
    if _SUCCESS.fullmatch(name) and word in ("", *_SWITCHES):
        return _SWITCHES.get(word, not any(map(_SWITCHES.get, words)))
    if _EXIT_CODE.fullmatch(name) and re.fullmatch(r"-?\d+(:\d+)?", word):
        return word in ("0", "0:0")
    if _ERROR_TEXT.fullmatch(name):
        return not word or bool(_FINISHED.fullmatch(word)) or _SWITCHES.get(word) is False
    if _REMARK.fullmatch(name):
        return not says_failure(word)
    if not word:  # Either it is left blank for a success, or the run never got to write it.
        return not any(_FINISHED.fullmatch(each) or each == "0" for each in words)
    if _FINISHED.fullmatch(word):
        return True
    if _UNFINISHED.search(word):
        return False
    return True if words == {word} else None


def unfinished(
    table: pd.DataFrame, where: Any, finished: Collection[Any] | None = ()
) -> np.ndarray:
    """Mark the rows that any of these columns of statuses says did not finish.

    `finished` are the user's own statuses for a success. With None, no status is read.
    """
    marked = np.zeros(len(table), bool)
    if finished is None:
        return marked
    own = {*map(_plain, finished)}
    for name, column in table.items():
        plain = column.astype(object).map(_plain).to_numpy()
        words = {*plain}
        meanings = {word: _has_finished(_plain(name), word, words, own) for word in words}
        if unknown := sorted(word for word, meaning in meanings.items() if meaning is None):
            raise InputError(
                f"{where}: it is not clear whether a run finished if its {name!r} is "
                f"{' or '.join(map(repr, unknown[:8]))}. List the statuses of runs that did in "
                "read_ensemble's `finished`, or --finished. If the column is data, name it in "
                "`input_columns`, `output_columns` or `categorical`."
            )
        failed = np.array([not meanings[word] for word in plain], bool)
        if failed.any():
            warn(
                f"{where}: by its {name!r}, {table.index.name} "
                f"{listing(table.index[failed], 40)} did not finish. Those values are not used."
            )
        marked |= failed
    return marked


def without_statuses(given: Any, where: str, data: Collection[str] = ()) -> tuple[Any, Any]:
    """Take any statuses out of a table in memory, and mark its rows that did not finish.

    Numbers and declared categories are never statuses, and nor are the columns named in `data`.
    """
    if not isinstance(given, pd.DataFrame) or given.columns.nlevels > 1:
        return given, False
    kinds = "OUTb" if where == "Y" else "OUT"  # A switch among the inputs is a setting.
    names = [
        name
        for name, column in given.items()
        if column.dtype.kind in kinds and column.dtype != "category" and name not in data
        if is_status(name, column)
    ]
    if not 0 < len(names) < given.shape[1]:
        return given, False
    keyed = given.set_index("run") if "run" in given else given.rename_axis("run")
    return given.drop(columns=names), unfinished(keyed[names], where)


def without_failed_runs(Y: Any) -> Any:
    """Blank the runs of a Dataset or a DataArray that its own text or switches mark as failed."""
    variables = Y.variables if isinstance(Y, xr.Dataset) else Y.coords
    along = {
        name: each.values
        for name, each in variables.items()
        if each.dims == ("run",) and each.dtype.kind in "OUTb" and name != "run"
    }
    statuses = {name: each for name, each in along.items() if is_status(name, each)}
    if not statuses or (isinstance(Y, xr.Dataset) and {*Y.data_vars} <= {*statuses}):
        return Y
    failed = unfinished(pd.DataFrame(statuses, Y.get_index("run").rename("run")), "Y")
    return Y.drop_vars([*statuses]).where(xr.DataArray(~failed, dims="run"))
