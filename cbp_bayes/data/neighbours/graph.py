"""Match neighbours to the data's areas, and report the graph's islands and separate parts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from cbp_bayes.core.arrays import Index, Mask
from cbp_bayes.data.neighbours.forms import as_links
from cbp_bayes.data.tables.join import positions
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import keys
from cbp_bayes.files.geo.adjacency import Links
from cbp_bayes.messages import (
    Text,
    arg,
    counted,
    listing,
    named_areas,
    phrase,
)
from cbp_bayes.record import Record

#: The most areas in a spatial model, and the most pairs.
AREAS, PAIRS = 250_000, 5_000_000
#: The most pairs of areas with a neighbour in common, and the widest band after reordering. Maps
#: stay far below both. Past them, a factor of the precision matrix would not fit in memory.
SECOND_PAIRS, BAND = 50_000_000, 12_000


@dataclass(frozen=True)
class Graph:
    """Who borders whom, in the order of the areas."""

    links: sparse.csr_array  # symmetric, of ones, with an empty diagonal
    component: Index  # the connected part that each area is in; an island is a part of its own

    @property
    def islands(self) -> Mask:
        return np.diff(self.links.indptr) == 0

    @property
    def weights(self) -> sparse.csc_array:
        """W, whose rows average over an area's neighbours. An island's row is zero."""
        counts = np.maximum(np.diff(self.links.indptr), 1)
        return sparse.csc_array(sparse.diags_array(1 / counts) @ self.links)

    @property
    def record(self) -> Record:
        """What a result records. Islands are not counted among the components."""
        islands = int(self.islands.sum())
        return Record(
            neighbour_pairs=self.links.nnz // 2,
            neighbour_islands=islands,
            neighbour_components=int(self.component.max()) + 1 - islands,
        )

    @property
    def notes(self) -> dict[int, str]:
        """Notes by row."""
        return dict.fromkeys(np.flatnonzero(self.islands).tolist(), "no neighbours")


def _real_pairs(links: Links) -> tuple[Index, Index]:
    """The pairs of different areas. Weights may only say who is a neighbour."""
    kept = links.first != links.second
    if links.weights is not None:
        kept &= links.weights > 0
        spread = pd.Series(links.weights[kept]).groupby(links.first[kept]).agg(["min", "max"])
        uneven = spread.index[~np.isclose(spread["min"], spread["max"], rtol=1e-5, atol=0)]
        if len(uneven):
            raise InputError(
                arg("neighbours") + " has unequal weights, such as a kernel's, for "
                f"{counted(links.codes[uneven])}, and the model counts an area's neighbours "
                "equally. Remove the weights; for a libpysal Graph, pass graph.transform('b')."
            )
    return links.first[kept], links.second[kept]


def _loosely(codes: pd.Index) -> pd.Index:
    return codes.str.casefold().str.lstrip("0")


def _match(links: Links, area: pd.Index) -> tuple[Index, list[Text]]:
    """Each listed code's place among the areas, or -1 for one that lies beyond the data."""
    at, absent = area.get_indexer(links.codes), area[~area.isin(links.codes)]
    outside, warnings = at < 0, list[Text]()
    if links.from_map:
        misspelt = _loosely(absent).isin(_loosely(links.codes[outside])).any()
        if misspelt or 2 * len(absent) > len(area):
            remedy = "Correct the codes, or keep only the map's field that holds them."
            positions(area, links.codes, phrase("the map given as {neighbours=}"), remedy)
        if len(absent):
            warnings.append("the map has no shape for " + named_areas(absent) + ".")
    elif outside.any():
        # A list for a wider region has pairs wholly beyond the data. A mistyped code has none.
        beyond = outside[links.first] & outside[links.second] & (links.first != links.second)
        if len(absent) or not beyond.any():
            remedy = (
                "These codes come from the neighbours. Correct them, remove their pairs, or add "
                "the areas to the data with no estimate."
            )
            positions(links.codes, area, "the data", remedy)
    if outside.any():
        warnings.append(
            "the neighbours have "
            + named_areas(links.codes[outside])
            + " with no row in the data, whose "
            "pairs are not used. To estimate them, add rows with no estimate."
        )
    return at, warnings


def _describe(graph: Graph, area: pd.Index) -> list[Text]:
    found: list[Text] = []
    if graph.islands.any():
        found.append(
            "no neighbours were found for "
            + named_areas(area[graph.islands])
            + ". An island borrows from "
            "the regression alone; to tie it to another area, add that pair."
        )
    _, first, sizes = np.unique(graph.component, return_index=True, return_counts=True)
    parts = [at for at in np.argsort(-sizes, kind="stable") if sizes[at] > 1]
    if len(parts) > 1:
        named = [f"{sizes[at]:,} areas with {area[first[at]]}" for at in parts]
        found.append(
            f"the neighbours form {len(parts):,} separate components ({listing(named, 5)}). They "
            "share the model's parameters, and no area borrows from another component's areas."
        )
    return found


def _check_size(links: sparse.csr_array) -> None:
    size, counts = links.shape[0], np.diff(links.indptr).astype(float)
    place, cells = np.argsort(reverse_cuthill_mckee(links, symmetric_mode=True)), links.tocoo()
    band = np.abs(place[cells.row] - place[cells.col]).max()
    if links.nnz > 2 * PAIRS or min(counts @ counts, size**2) > SECOND_PAIRS or band > BAND:
        raise InputError(
            f"the {links.nnz // 2:,} pairs of neighbours tie these {size:,} areas together far "
            f"more closely than a map would (one has {counts.max():,.0f} neighbours), and the fit "
            "would not fit in memory. Keep only the pairs that share a border."
        )


def neighbour_graph(neighbours: Any, area: Any) -> Graph:
    """The graph among these areas, from any form of `neighbours=`. A pair counts both ways."""
    if len(area) > AREAS:
        raise InputError(
            f"a spatial model takes at most {AREAS:,} areas; there are {len(area):,}. Fit each "
            + phrase("region apart, or leave out {neighbours=}.")
        )
    codes = keys(area)
    listed = as_links(neighbours, codes)
    first, second = _real_pairs(listed)
    at, warnings = _match(listed, codes)
    inside = (at[first] >= 0) & (at[second] >= 0)
    if not inside.any():
        why = "Its shapes may not quite touch" if listed.from_map else "Add pairs"
        raise InputError(f"neighbours holds no pair of different areas. {why}, or leave it out.")
    ends = at[first[inside]], at[second[inside]]
    links = sparse.csr_array((np.ones(inside.sum()), ends), shape=(len(codes), len(codes)))
    links = sparse.csr_array((links + links.T) > 0, dtype=float)
    _check_size(links)
    graph = Graph(links, connected_components(links, directed=False)[1])
    for text in warnings + _describe(graph, codes):
        warn(text, "areas")
    return graph


def spatial_weights(neighbours: Any, area: Any) -> sparse.csc_array:
    """W, whose rows average over an area's neighbours."""
    return neighbour_graph(neighbours, area).weights
