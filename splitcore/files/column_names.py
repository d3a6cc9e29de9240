"""Refuse a column that seems meant as one of ours, since skipping it would silently leave that one at its default."""

import re
from collections.abc import Collection, Mapping
from difflib import SequenceMatcher

from splitcore.errors import InputError, shorten
from splitcore.files.records import canonical_key

_PRIVACY = "keep_input_private"

_RESEMBLANCE, _SHORTEST = 0.8, 4  # shorter names, such as id and ap, resemble too many words
_UNITS = re.compile(
    r"[mun]?s|m?secs?|(milli)?seconds?|k?m|met(er|re)s|ft|feet|[mk]?w|watts?|hz|fps|[kmg]i?b|bytes|[kmg]?(bps|bits?)"
    r"|mps|kmh|kph|mph|h|per|deg|degrees|pct|percent"
)
_FILLERS = {"n", "num", "number", "of", "in", "is", "name", "path", "file", "id", "index"}
_A_NUMBER = re.compile(r"[^\w]*\d[^:/-]*(e-\d+)?", re.I)  # perhaps a range, or with a unit; not a date
_A_FLAG = re.compile(r"true|false|yes|no|on|off|high|low|[tfynx]|[01](\.0)?|[\u2713\u2714]", re.I)
_PRIVATE = "private", "privacy", "confidential"
_ABOUT_PRIVACY = {"keep", "input", "inputs", "raw", "data", "is", "level", "mode", "required", "class", "setting"}
_WISHES = re.compile(
    r"sensitiv|secret|(^|_)(priv|pii|gdpr|hipaa)(_|$)|(keep|stay|only)_(\w+_)?(local|device)|(local|device)_only"
    r"|(no|not|never|dont|don_t|allow|may|can)_(upload|send|share|raw)|(keep|hide|protect|send|share|upload)_(raw|input)"
)


def check_foreign_columns(
    foreign: Mapping[str, Collection[str]],
    columns: Collection[str],
    present: Collection[str | None],
    numeric: Collection[str],
) -> None:
    """`foreign` has the values under each heading that names none of our `columns`."""
    keys = {heading: canonical_key(heading[:100]) for heading in foreign}
    is_opencellid = not {"radio", "mcc"}.isdisjoint(keys.values())
    for heading, values in foreign.items():
        key = keys[heading]
        if is_opencellid and key == "unit":  # a cell's code
            continue
        has_numbers = any(map(_A_NUMBER.fullmatch, values))
        absent = [name for name in columns if name not in present and (has_numbers or name not in numeric)]
        meant = [name for name in absent if _is_near(key, name)]
        if _PRIVACY in columns and (_is_near(key, _PRIVACY) or (_PRIVACY in absent and _asks_privacy(key, values))):
            meant = [_PRIVACY]
        if meant and values:
            nearest = max(meant, key=lambda name: _likeness(key, name))
            raise InputError(
                f"unknown column {shorten(heading)}; did you mean {nearest!r}? Call it that, with its values in that "
                "unit or form; or, if it is a column of your own, give it a name less like ours"
            )


def _is_near(key: str, name: str) -> bool:
    """A slip of the keys, another unit or none, or the same words in another order or with some more."""
    words, ours = key.split("_"), name.split("_")
    is_coined = len(ours) > 1 or "flops" in name  # nobody writes such a name unless they mean ours
    if set(words) >= set(ours):
        return is_coined or set(words) - set(ours) <= _FILLERS
    has_unit = len(ours) > 1 and _UNITS.fullmatch(ours[-1])
    stem, our_stem = (
        "".join(word for word in each if word not in _FILLERS and not (has_unit and _UNITS.fullmatch(word)))
        for each in (words, ours)
    )
    if key == f"{name}s" or (stem and stem == our_stem) or (key.endswith("flops") and name.endswith("flops")):
        return True
    if len(our_stem) < _SHORTEST or not (is_coined or key[:1] == name[:1]):  # altitude is no latitude
        return False
    return max(_likeness(stem, our_stem), _likeness(key, name)) >= _RESEMBLANCE


def _asks_privacy(key: str, values: Collection[str]) -> bool:
    """`privacy` does, whatever it holds. `private_ward` does if it holds yes and no, and `private_ip` does not."""
    words = set(key.split("_"))
    private = {word for word in words if any(_likeness(word, each) >= _RESEMBLANCE for each in _PRIVATE)}
    if private and words - private <= _ABOUT_PRIVACY:
        return True
    is_about_it = private or _WISHES.search(key) or any(each in key for each in _PRIVATE)
    return bool(is_about_it) and any(map(_A_FLAG.fullmatch, values))


def _likeness(first: str, second: str) -> float:
    return SequenceMatcher(None, first.replace("_", ""), second.replace("_", "")).ratio()
