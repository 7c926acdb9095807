"""Match neighbours to the data's areas, and report the graph's islands and separate parts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from cbp_bayes.core.arrays import Index, Mask
from cbp_bayes.data.neighbours.forms import as_links
from cbp_bayes.data.tables.join import loosely, positions
from cbp_bayes.errors import InputError, warn
from cbp_bayes.files.columns import keys
from cbp_bayes.files.geo.adjacency import Links
from cbp_bayes.messages import Text, arg, counted, listing, named_areas, phrase
from cbp_bayes.record import Record

#: The most areas in a spatial model, and the most pairs.
_MOST_AREAS = 250_000
_MOST_PAIRS = 5_000_000
#: The most pairs of areas with a neighbour in common, and the widest band after reordering. Maps
#: stay far below both. Past them, a factor of the precision matrix would not fit in memory.
_MOST_SECOND_PAIRS = 50_000_000
_WIDEST_BAND = 12_000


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
        equal = np.isclose(spread["min"], spread["max"], rtol=1e-5, atol=0)  # but for rounding
        uneven = spread.index[~equal]
        if len(uneven):
            raise InputError(
                arg("neighbours") + " has unequal weights, such as a kernel's, for "
                f"{counted(links.codes[uneven])}, and the model counts an area's neighbours "
                "equally. Remove the weights; for a libpysal Graph, pass graph.transform('b')."
            )
    return links.first[kept], links.second[kept]


def _match(links: Links, area: pd.Index) -> tuple[Index, list[Text]]:
    """Each listed code's place among the areas, or -1 for one beyond the data, and any warnings."""
    places = area.get_indexer(links.codes)
    outside = places < 0
    absent = area[~area.isin(links.codes)]
    warnings: list[Text] = []
    # Where a code must be wrong, `positions` refuses it and offers near matches.
    if links.from_map:
        misspelt = set(map(loosely, absent)) & set(map(loosely, links.codes[outside]))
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
            phrase(
                "the neighbours have {areas} with no row in the data, whose pairs are not used. To "
                "estimate them, add rows with no estimate.",
                areas=named_areas(links.codes[outside]),
            )
        )
    return places, warnings


def _warn_of_gaps(graph: Graph, area: pd.Index) -> None:
    """Warn of islands, and of parts of the graph that are not joined to each other."""
    if graph.islands.any():
        message = phrase(
            "no neighbours were found for {areas}. An island borrows from the regression alone; to "
            "tie it to another area, add that pair.",
            areas=named_areas(area[graph.islands]),
        )
        warn(message, "areas")
    _, first, sizes = np.unique(graph.component, return_index=True, return_counts=True)
    largest_first = np.argsort(-sizes, kind="stable")
    parts = [f"{sizes[k]:,} areas with {area[first[k]]}" for k in largest_first if sizes[k] > 1]
    if len(parts) > 1:
        warn(
            f"the neighbours form {len(parts):,} separate components ({listing(parts, 5)}). They "
            "share the model's parameters, and no area borrows from another component's areas.",
            "areas",
        )


def _check_size(links: sparse.csr_array) -> None:
    size = links.shape[0]
    pairs = links.nnz // 2
    counts = np.diff(links.indptr).astype(float)
    second_pairs = min(counts @ counts, size**2)
    place = np.argsort(reverse_cuthill_mckee(links, symmetric_mode=True))
    rows, columns = links.nonzero()
    band = np.abs(place[rows] - place[columns]).max()
    if pairs > _MOST_PAIRS or second_pairs > _MOST_SECOND_PAIRS or band > _WIDEST_BAND:
        raise InputError(
            f"the {pairs:,} pairs of neighbours tie these {size:,} areas together far "
            f"more closely than a map would (one has {counts.max():,.0f} neighbours), and the fit "
            "would not fit in memory. Keep only the pairs that share a border."
        )


def neighbour_graph(neighbours: Any, area: Any) -> Graph:
    """The graph among these areas, from any form of `neighbours=`. A pair counts both ways."""
    if len(area) > _MOST_AREAS:
        raise InputError(
            f"a spatial model takes at most {_MOST_AREAS:,} areas; there are {len(area):,}. "
            + phrase("Fit each region apart, or leave out {neighbours=}.")
        )
    codes = keys(area)
    listed = as_links(neighbours, codes)
    first, second = _real_pairs(listed)
    places, warnings = _match(listed, codes)
    inside = (places[first] >= 0) & (places[second] >= 0)
    if not inside.any():
        why = "Its shapes may not quite touch" if listed.from_map else "Add pairs"
        raise InputError(f"neighbours holds no pair of different areas. {why}, or leave it out.")
    ends = places[first[inside]], places[second[inside]]
    links = sparse.csr_array((np.ones(inside.sum()), ends), shape=(len(codes), len(codes)))
    links = sparse.csr_array((links + links.T) > 0, dtype=float)
    _check_size(links)
    graph = Graph(links, connected_components(links, directed=False)[1])
    for message in warnings:
        warn(message, "areas")
    _warn_of_gaps(graph, codes)
    return graph


def spatial_weights(neighbours: Any, area: Any) -> sparse.csc_array:
    """W, whose rows average over an area's neighbours."""
    return neighbour_graph(neighbours, area).weights
