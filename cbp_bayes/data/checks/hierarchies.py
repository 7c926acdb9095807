"""Tell from codes and names alone which areas contain the others.

Each function takes one text for each area, and gives the places of those that look like totals.
"""

import re
from collections import Counter

_WORDS = (
    r"(?:(?:grand|overall|national|state|regional|sub)[ -]?)?totals?|sum|overall|average"
    r"|all(?: (?:areas|regions|states|counties|districts|provinces|tracts|municipalities))?"
    r"|(?:median|mean|average|sum|total) (?:of|for|across) .+|total(?: all)?[ ,]+\w+(?: \w+)?"
    r"|.+[ ,(-](?:sub)?total\)?|.+ average|national|nation|nationwide|statewide|countywide"
    r"|(?:whole|entire) (?:country|state|region|county|nation)|nacional|totaal|totale|totalt"
    r"|insgesamt|gesamt|ensemble|итого|всего|合計|合计|总计|全国|eu-?2[578](?:_\d+)?"
)
_TOTAL = re.compile(rf"(?:{_WORDS}):?", re.IGNORECASE)
_FOOTNOTE = re.compile(r"(?:\s*(?:\(\d+\)|\[\w+\]|[*†‡]))+$")
_BRITAIN = {"united kingdom", "uk", "great britain", "england and wales", "england"}
_NATIONS = _BRITAIN | {
    *("united states", "united states of america", "us", "u.s.", "usa", "canada", "australia"),
    *("new zealand", "ireland", "france", "germany", "deutschland", "spain", "españa", "italy"),
    *("italia", "netherlands", "nederland", "austria", "österreich", "sweden", "norway", "poland"),
    *("denmark", "finland", "belgium", "portugal", "switzerland", "brazil", "brasil", "chile"),
    *("argentina", "colombia", "india", "china", "japan", "indonesia", "kenya", "nigeria"),
    "south africa",
}
_CENSUS = re.compile(r"(\d{3}\w{4}US)(\w*)")
_GSS = re.compile(r"[EWSNK]\d{8}")
#: British kinds of area that are made of others, from the largest.
_GSS_RANK = {"K02": 0, "K03": 1, "K04": 2, "E92": 3, "W92": 3, "S92": 3, "N92": 3, "E12": 4}
_GSS_RANK |= {"E47": 5, "E11": 5, "E13": 5}
_NOMIS = ("country:", "gor:", "region:", "lep:", "mca:")


def called_total(texts: list[str]) -> list[int]:
    """Names such as Total, All counties and Median of States."""
    found = [at for at, text in enumerate(texts) if _TOTAL.fullmatch(text)]
    # Among abbreviations, ALL and SUM are places.
    if found and all(len(text) <= 3 for text in texts):
        return []
    return found


def called_nation(texts: list[str]) -> list[int]:
    """A country's name, in a table that is not one of countries."""
    bare = (text.partition("(")[0].rstrip(" *").casefold() for text in texts)
    found = {at: name for at, name in enumerate(bare) if name in _NATIONS}
    names = {"uk" if name in _BRITAIN else name for name in found.values()}
    return list(found) if len(names) == 1 and len(texts) > 8 else []


def named_in_others(texts: list[str]) -> list[int]:
    """A name that ends the others' names, as Florida ends 'Tract 1; Dade County; Florida'."""
    tails: Counter[str] = Counter()
    for text in texts:
        if "," in text or ";" in text:
            tails.update(text[found.end() :] for found in re.finditer("[,;] ", text))
    if not tails:
        return []
    return [at for at, text in enumerate(texts) if tails[_FOOTNOTE.sub("", text)] > 1]


def higher_level(texts: list[str]) -> list[int]:
    """Codes that state their level of geography: the US Census Bureau's, the ONS's and Nomis's."""
    middle = texts[len(texts) // 2]
    if _CENSUS.fullmatch(middle):
        parts = [found[2] if (found := _CENSUS.fullmatch(text)) else text for text in texts]
        lengths = {len(part) for part in parts}
        stems = {part[:size] for part in parts for size in lengths if size < len(part)}
        return [at for at, part in enumerate(parts) if part in stems]
    if _GSS.fullmatch(middle):
        kinds = {text[:3] for text in texts}
        above = {
            kind
            for kind in kinds & _GSS_RANK.keys()
            for other in kinds
            if kind[0] in ("K", other[:1]) and _GSS_RANK.get(other, 9) > _GSS_RANK[kind]
        }
        above |= {"E10"} if "E07" in kinds else set()
        return [at for at, text in enumerate(texts) if text[:3] in above]
    if ":" in middle:
        return [at for at, text in enumerate(texts) if text.startswith(_NOMIS)]
    return []


def stems_of_others(texts: list[str]) -> list[int]:
    """Codes that begin the other codes, as AT1 begins AT11 and 12 begins 12086."""
    lengths = sorted(set(map(len, texts)))
    if not 1 < len(lengths) <= 5:
        return []
    short = {text for text in texts if len(text) < lengths[-1]}
    leaves = [text for text in texts if len(text) == lengths[-1]]
    # Plain counting, as from d1 to d29, looks the same but for its tens.
    counting = lengths[-1] - lengths[-2] == 1 and (
        leaves[0].isdigit() or any(text.endswith("0") for text in leaves)
    )
    if counting:
        return []
    stems = {text[:size] for text in leaves for size in lengths[:-1]}
    covered = sum(any(text[:size] in short for size in lengths[:-1]) for text in leaves)
    if covered < 0.95 * len(leaves) or len(short & stems) < 0.9 * len(short):
        return []
    return [at for at, text in enumerate(texts) if text in short and text in stems]


def zero_filled(texts: list[str]) -> dict[int, list[int]]:
    """Codes that end in zeros where the others go on, as 01000 and 01001, with those others."""
    for zeros in ("000", "00"):
        parents = {text[: -len(zeros)]: at for at, text in enumerate(texts) if text.endswith(zeros)}
        if not parents or len(parents) > len(texts) / 3:
            continue
        members: dict[int, list[int]] = {at: [] for at in parents.values()}
        for at, text in enumerate(texts):
            parent = parents.get(text[: -len(zeros)], at)
            if parent != at:
                members[parent].append(at)
        counting = any(text.endswith("9" * len(zeros)) for text in texts) or all(
            text.endswith("00") for text in texts
        )
        if not counting and sum(map(len, members.values())) >= 0.95 * (len(texts) - len(parents)):
            return members
    return {}
