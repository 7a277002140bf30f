"""The forward and backward recursions, on many blocks of time side by side (Method, equation 7).

In the plain recursion each point waits for the one before it. Here a chain is cut into *blocks* of a few points, and
three passes give the same result:

1. Run through every block from each state, which gives its transfer matrix.
2. Multiply through those matrices, which gives ln P and the likelihoods at the ends of every block.
3. From those ends, run forward and backward inside every block.

In the first pass and the last, the blocks do not depend on each other. So the innermost loops go over the blocks, as
*lanes*, and the processor runs several at a time. A *tile* is as many lanes as are worked on together.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...compiling import inner, kernel
from .lattice import LEAST, Lattice

_BLOCK = 16  # No product of so many densities overflows.
_LANES = 128


class Inferred(NamedTuple):
    """What the chains of a lattice did.

    Attributes
    ----------
    ln_p : (n_chains,)
    first : (n_chains, n_states)
        The posterior of the first state.
    made, expected : (n_chains, n_bins, n_edges)
        The number of moves, and the number that the chances would make in the time that was spent waiting for them.
    posterior : (n_rows, n)
        Each row is the sum over some of the states.
    """

    ln_p: Array
    first: Array
    made: Array
    expected: Array
    posterior: Array


class _Tiles(NamedTuple):
    """One chain, laid out in lanes. Its short blocks are filled up with points at which nothing happens.

    ``blocks`` holds the first point of each block, and the end of the last. ``densities`` and ``chances`` are indexed
    [tile, point of the block, column or edge, lane].
    """

    blocks: Array
    densities: Array
    chances: Array
    columns: Array
    edges: Array


@kernel
def forward_backward(lattice: Lattice, bins: Array, rows: Array, inferred: Inferred) -> None:
    """Fill in what is ``inferred``. If that has no bins, the third pass is not needed.

    The moves at each point are counted in its entry of ``bins``. Each state adds to its entry of ``rows``, if the
    posterior has that row.
    """
    reaches = _reachable(lattice.edges, len(lattice.columns))
    for chain in range(len(lattice.start)):
        tiles = _in_lanes(lattice, chain, _blocks(bins, lattice.bounds[chain], lattice.bounds[chain + 1]))
        matrices = _transfer_matrices(tiles, reaches)
        inferred.ln_p[chain], before = _forward_over_blocks(matrices, lattice.start[chain], lattice.end[chain])
        if inferred.made.shape[1]:
            after = _backward_over_blocks(matrices, before, lattice.end[chain], inferred.first[chain])
            _inside(
                tiles, before, after, bins, rows, inferred.made[chain], inferred.expected[chain], inferred.posterior
            )


@inner
def _reachable(edges: Array, n_states: int) -> Array:
    """Say, as [from, to], whether any path leads from one state to another."""
    reaches = np.zeros((n_states, n_states), np.bool_)
    for origin in range(n_states):
        reaches[origin, origin] = True
        for _ in range(n_states):
            for edge in range(len(edges)):
                reaches[origin, edges[edge, 1]] |= reaches[origin, edges[edge, 0]]
    return reaches


@inner
def _blocks(bins: Array, first: int, stop: int) -> Array:
    """List the first point of each block, and the end of the last. No block lies in two bins."""
    blocks, n_blocks = np.empty(stop - first + 1, np.int64), 0
    blocks[0] = first
    while first < stop:
        end = min(first + _BLOCK, stop)
        while bins[end - 1] != bins[first]:
            end -= 1
        n_blocks += 1
        blocks[n_blocks] = first = end
    return blocks[: n_blocks + 1]


@inner
def _in_lanes(lattice: Lattice, chain: int, blocks: Array) -> _Tiles:
    n_tiles, n_densities, n_edges = (len(blocks) - 2) // _LANES + 1, len(lattice.densities), len(lattice.edges)
    densities = np.empty((n_tiles, _BLOCK, n_densities + 1, _LANES), np.float32)
    chances = np.empty((n_tiles, _BLOCK, n_edges, _LANES), np.float32)
    by_context, last = lattice.chances[chain], blocks[-1] - 1
    varies = _varies_with_the_context(by_context)
    for tile in range(n_tiles):
        firsts = blocks[tile * _LANES : (tile + 1) * _LANES + 1]
        n_lanes = len(firsts) - 1
        for t in range(_BLOCK):
            for column in range(n_densities):
                for lane in range(n_lanes):
                    densities[tile, t, column, lane] = lattice.densities[column, np.uintp(min(firsts[lane] + t, last))]
            for lane in range(_LANES):
                densities[tile, t, n_densities, lane] = 1
            for edge in range(n_edges):
                if varies[edge]:
                    for lane in range(n_lanes):
                        context = lattice.contexts[np.uintp(min(firsts[lane] + t, last))]
                        chances[tile, t, edge, lane] = by_context[context, edge]
                else:
                    chance = by_context[0, edge]
                    for lane in range(_LANES):
                        chances[tile, t, edge, lane] = chance
        for lane in range(n_lanes):
            for t in range(firsts[lane + 1] - firsts[lane], _BLOCK):
                for column in range(n_densities):
                    densities[tile, t, column, lane] = 1
                for edge in range(n_edges):
                    chances[tile, t, edge, lane] = 0
    for edge in range(n_edges):  # The first state is not entered by a move.
        chances[0, 0, edge, 0] = 0
    return _Tiles(blocks, densities, chances, lattice.columns, lattice.edges)


@inner
def _varies_with_the_context(chances: Array) -> Array:
    """Mark those edges. Most have one chance throughout, which need not be looked up at each point."""
    varies = np.zeros(chances.shape[1], np.bool_)
    for context in range(len(chances)):
        for edge in range(len(varies)):
            varies[edge] |= chances[context, edge] != chances[0, edge]
    return varies


@inner
def _forward_inside(tiles: _Tiles, tile: int, n_lanes: int, is_possible: Array, so_far: Array, moved: Array) -> None:
    """Go on from the first row of ``so_far``, which is indexed [points taken, state, lane]. ``moved`` is scratch."""
    _, densities, chances, columns, edges = tiles
    for state in range(len(columns)):
        for lane in range(n_lanes):
            moved[state, lane] = so_far[0, state, lane]
    for t in range(_BLOCK):
        for edge in range(len(edges)):
            source, target = edges[edge, 0], edges[edge, 1]
            for lane in range(n_lanes if is_possible[source] else 0):
                flow = so_far[t, source, lane] * chances[tile, t, edge, lane]
                moved[source, lane] -= flow
                moved[target, lane] += flow
        for state in range(len(columns)):
            column = columns[state]
            for lane in range(n_lanes if is_possible[state] else 0):
                so_far[t + 1, state, lane] = moved[state, lane] = moved[state, lane] * densities[tile, t, column, lane]


@inner
def _transfer_matrices(tiles: _Tiles, reaches: Array) -> Array:
    """Return each block's likelihood as [block, the state before it, its last state]."""
    n_blocks, n_states = len(tiles.blocks) - 1, len(tiles.columns)
    matrices = np.empty((n_blocks, n_states, n_states))
    so_far, moved = np.empty((_BLOCK + 1, n_states, _LANES)), np.empty((n_states, _LANES))
    for tile in range(len(tiles.densities)):
        n_lanes = min(n_blocks - tile * _LANES, _LANES)
        for origin in range(n_states):
            for state in range(n_states):
                for lane in range(_LANES):
                    so_far[0, state, lane] = state == origin
            _forward_inside(tiles, tile, n_lanes, reaches[origin], so_far, moved)
            for state in range(n_states):
                for lane in range(n_lanes):
                    matrices[tile * _LANES + lane, origin, state] = moved[state, lane]
    return matrices


@inner
def _forward_over_blocks(matrices: Array, start: Array, end: Array) -> tuple[float, Array]:
    """Return ln P, and the probability of each state before each block, given the steps until then."""
    n_blocks, n_states, _ = matrices.shape
    before, ln_p = np.empty((n_blocks + 1, n_states)), 0.0
    for state in range(n_states):
        before[0, state] = start[state]
    for block in range(n_blocks):
        total = 0.0
        for state in range(n_states):
            arriving = 0.0
            for origin in range(n_states):
                arriving += before[block, origin] * matrices[block, origin, state]
            before[block + 1, state] = arriving
            total += arriving
        ln_p += math.log(total)
        for state in range(n_states):
            before[block + 1, state] = before[block + 1, state] / total + LEAST
    total = 0.0
    for state in range(n_states):
        total += before[n_blocks, state] * end[state]
    return ln_p + math.log(total), before


@inner
def _backward_over_blocks(matrices: Array, before: Array, end: Array, first: Array) -> Array:
    """Return the likelihood of the steps after each block, given its last state, and fill in ``first``.

    It is scaled so that the paths through the block have a total probability of 1.
    """
    n_blocks, n_states, _ = matrices.shape
    after, leaving, later = np.empty((n_blocks, n_states)), np.empty(n_states), end.copy()
    for block in range(n_blocks - 1, -1, -1):
        total, of_all_paths = 0.0, 0.0
        for origin in range(n_states):
            from_there = 0.0
            for state in range(n_states):
                from_there += matrices[block, origin, state] * later[state]
            leaving[origin] = from_there
            total += from_there
            of_all_paths += before[block, origin] * from_there
        for state in range(n_states):
            after[block, state] = later[state] / of_all_paths
            first[state] = before[block, state] * leaving[state] / of_all_paths
            later[state] = leaving[state] / total + LEAST
    return after


@inner
def _inside(
    tiles: _Tiles, before: Array, after: Array, bins: Array, rows: Array, made: Array, expected: Array, posterior: Array
) -> None:
    """Add one chain's part to the last three."""
    blocks, densities, chances, columns, edges = tiles
    n_states, n_edges, n_rows = len(columns), len(edges), len(posterior)
    so_far, any_state = np.empty((_BLOCK + 1, n_states, _LANES)), np.ones(n_states, np.bool_)
    later, ahead = np.empty((n_states, _LANES)), np.empty((n_states, _LANES))
    for tile in range(len(densities)):
        first_block = tile * _LANES
        n_lanes = min(len(blocks) - 1 - first_block, _LANES)
        for lane in range(n_lanes):
            for state in range(n_states):
                so_far[0, state, lane] = before[first_block + lane, state]
                later[state, lane] = after[first_block + lane, state]
        _forward_inside(tiles, tile, n_lanes, any_state, so_far, ahead)

        made_in, expected_in = np.zeros((n_edges, _LANES)), np.zeros((n_edges, _LANES))
        by_row = np.zeros((_BLOCK, n_rows, _LANES), np.float32)
        for from_the_end in range(_BLOCK):
            t, taken = np.uintp(_BLOCK - 1 - from_the_end), np.uintp(_BLOCK - from_the_end)
            for state in range(n_states):
                column, row = columns[state], rows[state]
                for lane in range(n_lanes if row < n_rows else 0):
                    by_row[t, row, lane] += so_far[taken, state, lane] * later[state, lane]
                for lane in range(n_lanes):
                    ahead[state, lane] = later[state, lane] = later[state, lane] * densities[tile, t, column, lane]
            for edge in range(n_edges):
                source, target = edges[edge, 0], edges[edge, 1]
                for lane in range(n_lanes):
                    chance, is_there = chances[tile, t, edge, lane], so_far[t, source, lane]
                    moving, staying = chance * ahead[target, lane], chance * ahead[source, lane]
                    later[source, lane] += moving - staying
                    made_in[edge, lane] += is_there * moving
                    expected_in[edge, lane] += is_there * staying

        for lane in range(n_lanes):
            first, stop = np.uintp(blocks[first_block + lane]), np.uintp(blocks[first_block + lane + 1])
            for edge in range(n_edges):
                made[bins[first], edge] += made_in[edge, lane]
                expected[bins[first], edge] += expected_in[edge, lane]
            for row in range(n_rows):
                for point in range(first, stop):
                    posterior[row, point] = by_row[point - first, row, lane]
