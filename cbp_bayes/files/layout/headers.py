"""Column names from one header row, or from several that are stacked or merged."""

import re
from collections import Counter
from collections.abc import Sequence

from cbp_bayes.files.columns import aliased, tidy
from cbp_bayes.files.grid import Merge

_UNIT = re.compile(r"(?i)\(.*\)|[%$€£]|[$€£]?['’]?000s?|no\.")
#: Header rows by their numbers in the file, each as wide as the table.
Stack = dict[int, list[str]]


def _cells(row: list[str]) -> list[str]:
    return [" ".join(cell.split()) for cell in row]


def _told_apart(names: list[str]) -> list[str]:
    """A repeated name takes the name of the last unique one before it, or else a number."""
    counts, lead = Counter(names), ""
    labelled = []
    for place, name in enumerate(names):
        lead = name if name and counts[name] == 1 else lead
        repeated = counts[name] > 1
        labelled.append(
            f"{name} ({lead})" if name and repeated and lead else name or f"column {place + 1}"
        )
    while len(counts := Counter(labelled)) < len(labelled):
        seen = Counter[str]()
        for place, name in enumerate(labelled):
            seen[name] += 1
            labelled[place] = f"{name} #{seen[name]}" if counts[name] > 1 else name
    return labelled


def _spread(stack: Stack, merges: Sequence[Merge]) -> list[list[str]]:
    """The rows, with each heading repeated over the columns that it spans.

    A workbook says which those are. Otherwise a heading reaches to the next one in its own row or
    a row above, over the columns that have a name below it.
    """
    rows, spread = [_cells(row) for row in stack.values()], list[list[str]]()
    for level, (number, row) in enumerate(zip(stack, rows, strict=True)):
        wide = list(row)
        spans = [(m[2], m[3]) for m in merges if m[0] == number and m[2] < min(m[3], len(row))]
        for left, right in spans:
            wide[left : right + 1] = [cell or row[left] for cell in row[left : right + 1]]
        for place in () if spans else range(1, len(row)):
            fresh = any(above[place] not in ("", above[place - 1]) for above in spread)
            heads = any(below[place - 1] for below in rows[level + 1 :])
            if heads and not fresh and any(below[place] for below in rows[level + 1 :]):
                wide[place] = row[place] or (wide[place - 1] if place > 1 or level else "")
        spread.append(wide)
    return spread


def _runs(parts: list[str]) -> list[str]:
    """Every name that neighbouring parts make."""
    ends = range(len(parts) + 1)
    return [" ".join(parts[start:stop]) for start in ends for stop in ends if start < stop]


def column_names(
    stack: Stack, main: int | None, used: list[int], merges: Sequence[Merge]
) -> tuple[list[str], list[int]]:
    """The names of the used columns, and the rows that they come from.

    The row `main` gives a name alone where it can. Where it leaves one empty or repeated, the
    stack's rows are joined. Without `main`, they always are. Other names that fit one column only
    are its aliases.
    """
    spread = _spread(stack, merges)
    parts = [list(dict.fromkeys(row[place] for row in spread if row[place])) for place in used]
    joined = [" ".join(part) for part in parts]
    singles = {n: _told_apart(_cells([row[place] for place in used])) for n, row in stack.items()}
    if main is None:
        names, rows = _told_apart(joined), list(stack)
    else:
        own = _cells([stack[main][place] for place in used])
        wide = Counter(spread[list(stack).index(main)][place] for place in used)
        alone = [bool(name) and wide[name] == 1 and not _UNIT.fullmatch(name) for name in own]
        mixed = [o if single else j for o, j, single in zip(own, joined, alone, strict=True)]
        counts = Counter(filter(None, mixed))
        mended = [n and counts[n] == 1 and n != o for n, o in zip(mixed, own, strict=True)]
        vague = [m for m, single in zip(mended, alone, strict=True) if not single]
        if sum(map(bool, vague)) > len(vague) / 2 or (any(vague) and max(counts.values()) == 1):
            names, rows = _told_apart(mixed), list(stack)
        else:
            names, rows = singles[main], [main]
    earlier = [[single[place] for single in singles.values()] for place in range(len(used))]
    taken = {tidy(name) for name in names}
    aliases: list[list[str]] = [[] for _ in used]
    for offered in (earlier if len(rows) > 1 else [], [_runs(part) for part in parts]):
        fits = Counter(alias for names_of in offered for alias in {*map(tidy, names_of)})
        for known, names_of in zip(aliases, offered, strict=False):
            known += [a for a in names_of if fits[tidy(a)] == 1 and tidy(a) not in taken]
        taken |= set(fits)
    return [aliased(name, known) for name, known in zip(names, aliases, strict=True)], rows
