"""Tell from codes and names alone which areas contain the others.

Each function takes one text for each area, and gives the places of those that look like totals.
"""

import re
from collections import Counter
from math import inf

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
#: Names of up to this length are abbreviations, among which ALL and SUM are places.
_ABBREVIATION = 3
#: In a shorter table, one country's name does not show that the other rows are its parts.
_FEWEST_ROWS = 9
#: A hierarchy has at most this many lengths of code.
_MOST_LEVELS = 5
#: In a hierarchy, this share of the lowest areas have a parent, and this share of the higher ones
#: have a member. The rest allows for a few strays.
_WITH_PARENT = 0.95
_WITH_MEMBERS = 0.9
#: Codes that end in zeros are parents only if they are at most one row in this many.
_ROWS_PER_PARENT = 3


def called_total(texts: list[str]) -> list[int]:
    """Names such as Total, All counties and Median of States."""
    if all(len(text) <= _ABBREVIATION for text in texts):
        return []
    return [place for place, text in enumerate(texts) if _TOTAL.fullmatch(text)]


def called_nation(texts: list[str]) -> list[int]:
    """A country's name, in a table that is not one of countries."""
    bare = (text.partition("(")[0].rstrip(" *").casefold() for text in texts)
    nations = {place: name for place, name in enumerate(bare) if name in _NATIONS}
    distinct = {"uk" if name in _BRITAIN else name for name in nations.values()}
    return list(nations) if len(distinct) == 1 and len(texts) >= _FEWEST_ROWS else []


def named_in_others(texts: list[str]) -> list[int]:
    """A name that ends the others' names, as Florida ends 'Tract 1; Dade County; Florida'."""
    compound = (text for text in texts if "," in text or ";" in text)
    tails = Counter(text[mark.end() :] for text in compound for mark in re.finditer("[,;] ", text))
    if not tails:
        return []
    return [place for place, text in enumerate(texts) if tails[_FOOTNOTE.sub("", text)] > 1]


def higher_level(texts: list[str]) -> list[int]:
    """Codes that state their level of geography: the US Census Bureau's, the ONS's and Nomis's."""
    middle = texts[len(texts) // 2]
    if _CENSUS.fullmatch(middle):
        codes = [match[2] if (match := _CENSUS.fullmatch(text)) else text for text in texts]
        lengths = set(map(len, codes))
        stems = {code[:size] for code in codes for size in lengths if size < len(code)}
        return [place for place, code in enumerate(codes) if code in stems]
    if _GSS.fullmatch(middle):
        kinds = {text[:3] for text in texts}
        higher = {
            kind
            for kind in kinds & _GSS_RANK.keys()
            for other in kinds
            if kind[0] in ("K", other[:1]) and _GSS_RANK.get(other, inf) > _GSS_RANK[kind]
        }
        if "E07" in kinds:
            higher.add("E10")  # counties, beside their districts
        return [place for place, text in enumerate(texts) if text[:3] in higher]
    if ":" in middle:
        return [place for place, text in enumerate(texts) if text.startswith(_NOMIS)]
    return []


def stems_of_others(texts: list[str]) -> list[int]:
    """Codes that begin the other codes, as AT1 begins AT11 and 12 begins 12086."""
    *shorter, longest = sorted(set(map(len, texts)))
    if not 0 < len(shorter) < _MOST_LEVELS:
        return []
    short = {text for text in texts if len(text) < longest}
    leaves = [text for text in texts if len(text) == longest]
    # Plain counting, as from d1 to d29, looks the same but for its tens.
    numbered = leaves[0].isdigit() or any(text.endswith("0") for text in leaves)
    if numbered and longest - shorter[-1] == 1:
        return []
    parents = short & {text[:size] for text in leaves for size in shorter}
    covered = sum(any(text[:size] in short for size in shorter) for text in leaves)
    if covered < _WITH_PARENT * len(leaves) or len(parents) < _WITH_MEMBERS * len(short):
        return []
    return [place for place, text in enumerate(texts) if text in parents]


def zero_filled(texts: list[str]) -> dict[int, list[int]]:
    """Codes that end in zeros where the others go on, as 01000 and 01001, with those others."""
    for digits in (3, 2):
        zeros = "0" * digits
        parents = {t[:-digits]: place for place, t in enumerate(texts) if t.endswith(zeros)}
        if not parents or _ROWS_PER_PARENT * len(parents) > len(texts):
            continue
        members: dict[int, list[int]] = {place: [] for place in parents.values()}
        for place, text in enumerate(texts):
            parent = parents.get(text[:-digits], place)
            if parent != place:
                members[parent].append(place)
        counting = any(text.endswith("9" * digits) for text in texts)
        in_hundreds = all(text.endswith("00") for text in texts)
        covered = sum(map(len, members.values())) >= _WITH_PARENT * (len(texts) - len(parents))
        if covered and not counting and not in_hundreds:
            return members
    return {}
