"""Recognising the quality flags that came with the data, and finding the rows that they reject.

There are two sorts. A "quality flag", such as temp_qc, holds codes or words, whose meaning must come from the
file, from a known scheme or from the option `accept`. A "yes/no flag", such as `valid` or `rejected`, says by
its name which answer is good. The "measured" columns are those that hold observed values.

The patterns here are matched against names from `normalised_name`: in lower case, with "_" between words.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from xdarn.errors import warn
from xdarn.flags import Status
from xdarn.io.observations.options import Options, is_number
from xdarn.io.observations.sheet import Column, Sheet, format_names
from xdarn.observations.spellings import encode, match_name, normalised_name

#: A word for a quality flag: qc, quality_code, qflag, flag, qualifier and so on.
_FLAG_WORD = (
    r"(?:qc|qa|qa_?qc|quality|qual|qartod)"
    r"(?:_?(?:flags?|flg|codes?|level|control|marker|mark|status|indicator|index|ind|agg|value|score"
    r"|results?|check))*"
    r"|q_?flags?|d?qf|qm|flags?|flg|flag_w|qualifiers?|qv_\w+"
)
#: The name of a quality flag. One of the groups has the name of the column that it is a flag of, if any.
_QUALITY_FLAG = re.compile(
    rf"(?:(?P<before>.+?)_)??(?:{_FLAG_WORD})(?:_?\d)?"  # qc, qc1, temp_qc
    r"|(?P<joined>.{2,}?)(?:qc|q?flag)"  # tempqc
    r"|(?:qc|qf|quality|flag)_(?:flag_)?(?P<after>.+)"  # qc_temp
)
#: Named like flags, but measured: the mixing ratios of vapour and cloud,
_MIXING_RATIO = re.compile(r"qa|qm|qc(_\d+m|_s)?|qv_\w+")
#: and the quality of the environment rather than of the data.
_ENVIRONMENTAL_QUALITY = re.compile(
    r"(\w+_)?(air|water|soil|habitat|snow)_quality(_index|_level|_score|_value)?"
)

#: The name of a yes/no flag. If the group `good` matches, yes is good. A bare `pass` is a satellite's.
_YES_NO_FLAG = re.compile(
    r"(?:(?P<before>.+?)_)??(?:is_|qc_|data_|analysis_)?"
    r"(?:(?P<good>valid|good|ok|use|usable|passed|(?<=qc_)pass|accepted)"
    r"|bad|invalid|reject(?:ed)?|suspect|outlier|flagged|fail(?:ed)?|blacklist(?:ed)?|excluded?)"
    r"(?:_flag|_qc)?"
)
_YES = {"1", "true", "t", "yes", "y"}
_NO = {"0", "-1", "false", "f", "no", "n"}

#: A flag's value, or the meaning of its code, that calls the data bad,
_BAD_MEANING = re.compile(
    r"(?<!not_)(?<!no_)(bad|fail|suspect|suspicious|reject|invalid|questionable|doubtful|dubious"
    r"|erroneous|wrong|worst|poor|blacklist|unusable|unreliable|unacceptable|discard|outlier)"
    r"|low_quality|out_of_range|^no_data|outside_valid|nonfunctional"
    r"|not_(good|ok|valid|usable|use\b|pass|accept)"
)
#: and one that calls them good, or is blank.
_GOOD_MEANING = re.compile(
    r"good|^ok$|^not?_(fail|bad)|pass|^valid|accept|best|approved|verified|provisional|excellent|^active|^$"
)
#: The bad codes of each known scheme, by a pattern for its mention in a flag's name or attributes.
_BAD_CODES_BY_SCHEME = {
    r"(?<![a-z])argo(?![a-z])|oceansites|copernicus|seadatanet|gtspp": ("3", "4", "9"),
    r"qartod|qc_agg|(aggregate|test)_quality_flag": ("3", "4", "9"),
    r"qv_odv": ("4", "8"),
    r"woce|_flag_w\b": ("3", "4", "5", "9"),
    r"integrated_surface": ("2", "3", "6", "7"),
}
_SCHEME_ATTRIBUTES = ("conventions", "Conventions", "sdn_conventions_urn", "standard_name", "long_name")
#: One code in `flag_values` that are written as text, such as "1b, 2b". The b marks a byte in CDL.
_CODE_IN_TEXT = re.compile(r"[^\s,]+?(?=b?(?:[\s,]|$))")


def is_flag(name: str, attrs: Mapping[Any, Any], values: np.ndarray, all_names: Collection[str]) -> bool:
    """Return whether a column is a flag rather than a measurement. `all_names` are those of its table."""
    return (
        "flag_meanings" in attrs
        or _is_quality_flag(name, attrs, values)
        or _rejected_by_yes_no(name, values, all_names) is not None
    )


def is_bare_flag_name(name: str) -> bool:
    """Return whether a name says that its column is a quality flag, but not of what."""
    return re.fullmatch(_FLAG_WORD, normalised_name(name)) is not None


def _is_quality_flag(name: str, attrs: Mapping[Any, Any], values: np.ndarray) -> bool:
    if str(attrs.get("standard_name", "")).endswith(("quality_flag", "status_flag")):
        return True
    name = normalised_name(name)
    if _MIXING_RATIO.fullmatch(name) and values.dtype.kind == "f":
        has_fractions = (np.nan_to_num(values) % 1).any()
        if has_fractions:
            return False
    return _QUALITY_FLAG.fullmatch(name) is not None and not _ENVIRONMENTAL_QUALITY.fullmatch(name)


def _rejected_by_yes_no(name: str, values: np.ndarray, all_names: Collection[str]) -> np.ndarray | None:
    """Return the rows that a yes/no flag rejects, or None if the column is no such flag."""
    parts = _YES_NO_FLAG.fullmatch(normalised_name(name))
    if parts is None or values.dtype.kind in "Mm":
        return None
    if parts["before"] is not None and parts["before"] not in map(
        normalised_name, all_names
    ):  # such as land_use
        return None

    codes, labels = _encode_flag(Column(values.ravel()))
    answers = [label.casefold() for label in labels]
    if not set(answers) <= {"", *_YES, *_NO}:
        return None
    bad_answers = _NO if parts["good"] else _YES
    return np.array([answer in bad_answers for answer in answers], bool)[codes]


def rejected_rows(
    sheet: Sheet, measured: list[str], options: Options, *, outranked_positions: Collection[str]
) -> dict[str, np.ndarray]:
    """Return, for each measured column, the rows that its own flags or those of the whole row reject.

    The flags of `outranked_positions`, which are not used, reject nothing. If the sheet has been interpreted
    already, only the flags that the option `accept` names are read.
    """
    accepted_values = {}
    for key, values in options.accept.items():
        name = match_name(key, sheet.columns) or match_name(f"{key}_flag", sheet.columns)  # see `pop_status`
        accepted_values[name] = values
    all_measured = (*measured, *(sheet.measured or ()))
    all_names = [*sheet.columns, *(column.original_name("") for column in sheet.columns.values())]

    rejected = {name: np.zeros(len(sheet), bool) for name in measured}
    for name, flag in sheet.columns.items():
        if name in all_measured or flag.dims or (sheet.already_interpreted and name not in accepted_values):
            continue

        declared_subjects = [key for key, column in sheet.columns.items() if name in column.ancillaries]
        subjects = declared_subjects or _subjects_by_name(name, sheet, options)
        targets = _affected_columns(subjects, sheet, measured, outranked_positions)
        if not targets:
            continue

        has_meanings = "flag_meanings" in flag.attrs
        by_yes_no = _rejected_by_yes_no(name, flag.values, all_names)
        is_declared_flag = has_meanings and (bool(declared_subjects) or by_yes_no is not None)
        if name in accepted_values:
            is_bad = _is_not_accepted(flag, accepted_values[name])
        elif by_yes_no is not None and not has_meanings:
            is_bad = by_yes_no
        elif is_declared_flag or _is_quality_flag(name, flag.attrs, flag.values):
            has_value = np.any([np.isfinite(sheet.columns[target].values) for target in targets], axis=0)
            is_bad = _rejected_by_meaning(name, flag, has_value, sheet.source)
        else:
            continue

        for target in targets:
            rejected[target] |= is_bad
    return rejected


def _subjects_by_name(name: str, sheet: Sheet, options: Options) -> list[str]:
    """Return the columns that a flag such as temp_qc, qc_temp, PROFILE_TEMP_QC or PreQC/temp is named after.

    Ignored columns count too, or their flags would pass for flags of the whole row.
    """
    stem = _subject_in_name(name)
    spellings = {other: normalised_name(other) for other in options.ignore}
    spellings |= {
        other: normalised_name(column.original_name(other)) for other, column in sheet.columns.items()
    }

    exact = [other for other, spelling in spellings.items() if stem in (spelling, normalised_name(other))]
    if exact:
        return exact
    # In EN4, PROFILE_POTM_QC and POTM_LEVEL_QC are flags of POTM_CORRECTED.
    pattern = re.escape(re.sub("^profile_|_level$", "", stem)) + "(_adjusted|_corrected)?"
    return [other for other, spelling in spellings.items() if re.fullmatch(pattern, spelling)]


def _subject_in_name(name: str) -> str:
    """Return the part of a flag's name that says what it is a flag of, or ""."""
    if "/" in name:
        return normalised_name(name.rpartition("/")[2])
    for pattern in (_QUALITY_FLAG, _YES_NO_FLAG):
        parts = pattern.fullmatch(normalised_name(name))
        groups = parts.groupdict() if parts else {}
        for group in ("before", "joined", "after"):
            if groups.get(group):
                return groups[group]
    return ""


def _affected_columns(
    subjects: list[str], sheet: Sheet, measured: list[str], outranked_positions: Collection[str]
) -> list[str]:
    """Return the measured columns that a flag of `subjects` applies to.

    A flag of a position or a time, or of nothing in particular, applies to the whole row.
    """
    if not subjects:
        return measured
    not_locating = (*measured, *outranked_positions, *(sheet.measured or ()))
    for name in subjects:
        if name in sheet.columns and name not in not_locating and (name == "time" or sheet.is_position(name)):
            return measured
    return [name for name in subjects if name in measured]


def _encode_flag(flag: Column) -> tuple[np.ndarray, list[str]]:
    """Return each row's index into a flag's distinct values, and those as text. True becomes "1"."""
    return encode(flag.values.astype(float) if flag.numeric else flag.values)


def _meanings(flag: Column) -> list[str]:
    """Return CF's `flag_meanings`, which may be separated by blanks or by commas, or be a list."""
    meanings = flag.attrs.get("flag_meanings", "")
    text = meanings if isinstance(meanings, str) else " ".join(map(normalised_name, meanings))
    separator = "," if "," in text else None
    return [normalised_name(word) for word in text.split(separator)]


def _meaning_of_codes(flag: Column) -> dict[str, str]:
    """Return the meaning of each of CF's `flag_values`, which are written as `_encode_flag` writes them."""
    codes = flag.attrs.get("flag_values", ())
    codes = _CODE_IN_TEXT.findall(codes) if isinstance(codes, str) else np.ravel(codes)
    texts = []
    for code in codes:
        _, (text,) = encode(np.array([code], dtype=object))
        texts.append(text)
    return dict(zip(texts, _meanings(flag), strict=False))


def _is_not_accepted(flag: Column, accepted: list[str]) -> np.ndarray:
    """Return the rows whose flag is none of the `accepted` codes, and has none of them as its meaning."""
    good = set(accepted)
    good |= {f"{float(text):g}" if is_number(text) else text.casefold() for text in accepted}
    if "true" in good:
        good.add("1")
    if "false" in good:
        good.add("0")

    codes, labels = _encode_flag(flag)
    meanings = _meaning_of_codes(flag)
    is_good = [label.casefold() in good or meanings.get(label) in good for label in labels]
    return ~np.array(is_good, bool)[codes]


def _rejected_by_meaning(name: str, flag: Column, has_value: np.ndarray, source: str) -> np.ndarray:
    """Return the rows whose flag says, in words or by a known scheme, that they are bad.

    Codes that nothing explains reject nothing. They draw a warning if they occur in rows that have a value.
    """
    if "flag_masks" in flag.attrs and flag.numeric and _meanings(flag):
        return _rejected_by_bits(flag)

    codes, labels = _encode_flag(flag)
    meanings = _meaning_of_codes(flag)
    bad_codes = _bad_codes_of_scheme(name, flag)
    words = [meanings.get(label, normalised_name(label)) for label in labels]
    is_bad = np.array([bool(_BAD_MEANING.search(word)) or word in bad_codes for word in words], bool)

    occurring = np.flatnonzero(np.bincount(codes[has_value], minlength=len(labels)))
    occurring_labels = {labels[code] for code in occurring}
    file_says_what_is_bad = bool(bad_codes) or any(map(_BAD_MEANING.search, meanings.values()))
    all_are_clear = all(is_bad[code] or _GOOD_MEANING.search(words[code]) for code in occurring)
    # A flag that is the same throughout is taken to be good if it is 0 or 1, or has a stated meaning.
    is_constant = len(occurring_labels - {""}) == 1
    is_harmless = is_constant and (bool(meanings) or occurring_labels in ({"0"}, {"1"}, {"0", ""}))

    if not (file_says_what_is_bad or all_are_clear or is_harmless):
        warn(
            f"{source}: {name!r} looks like a quality flag, but the file does not say which of its values "
            f"({format_names(sorted(occurring_labels), limit=8)}) are good; list them in accept "
            f"(--accept '{name}=A,B') or leave it out (--ignore '{name}')"
        )
    return is_bad[codes]


def _rejected_by_bits(flag: Column) -> np.ndarray:
    """Return the rows in which a condition of CF's `flag_masks` holds whose meaning is bad."""
    bits = np.nan_to_num(flag.values).astype(np.int64)
    masks = np.ravel(flag.attrs["flag_masks"])
    values = np.ravel(flag.attrs.get("flag_values", masks))

    is_bad = np.zeros(len(bits), bool)
    for mask, value, meaning in zip(masks, values, _meanings(flag), strict=False):
        if _BAD_MEANING.search(meaning):
            is_bad |= (bits & int(mask)) == int(value)
    return is_bad


def _bad_codes_of_scheme(name: str, flag: Column) -> tuple[str, ...]:
    """Return the bad codes of the scheme that a flag's name or attributes mention, if they mention one."""
    texts = [name, *(flag.attrs.get(key) for key in _SCHEME_ATTRIBUTES)]
    description = " ".join(normalised_name(str(text)) for text in texts)
    for pattern, bad_codes in _BAD_CODES_BY_SCHEME.items():
        if re.search(pattern, description):
            return bad_codes
    return ()


def pop_status(sheet: Sheet, options: Options, *, trusted: bool) -> np.ndarray:
    """Take xdarn's own column `status` out of the sheet, and return it. Without one, every row is used.

    A column that only shares the name stays, as the quality flag `status_flag`. If the sheet is `trusted`,
    bare numbers that are all codes of `Status` are taken as such without a further check.
    """
    column = sheet.columns.pop("status", None)
    if column is not None:
        is_left_to_user = match_name("status", options.accept) is not None
        status = None if is_left_to_user else _parse_status(column)
        is_bare_numbers = column.numeric and "flag_meanings" not in column.attrs
        if status is not None and (trusted or not is_bare_numbers or _fits_values(status, sheet)):
            return status
        sheet.columns["status_flag"] = column
    return np.zeros(len(sheet), np.int8)


def _parse_status(column: Column) -> np.ndarray | None:
    """Return a column as `Status` codes, or None unless it holds only their names, numbers and blanks."""
    if not str(column.attrs.get("flag_meanings", "used")).startswith("used"):
        return None
    statuses = {"": Status.USED}
    for status in Status:
        statuses[status.name.lower()] = status
        statuses[str(status.value)] = status

    codes, labels = _encode_flag(column)
    if not all(label.casefold() in statuses for label in labels):
        return None
    return np.array([statuses[label.casefold()] for label in labels], np.int8)[codes]


def _fits_values(status: np.ndarray, sheet: Sheet) -> bool:
    """Return whether bare numbers can be xdarn's codes, in which a 1 says that the value is missing."""
    value = sheet.columns.get("value")
    if value is None or not value.numeric:
        return not status.any()
    return not np.isfinite(value.values[status == Status.MISSING_VALUE]).any()
