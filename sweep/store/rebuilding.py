"""All the result files of a store, in one pass over those that it is made from."""

from collections.abc import Iterator, Mapping
from itertools import groupby, islice
from typing import TypeAlias

import numpy as np

from sweep.store.blocks import BoxCells, encode_block
from sweep.store.layout import Block, Box, Layout
from sweep.store.summary import summarise
from sweep.store.tally import Tally
from sweep.store.union import Union
from sweep.store.variables import SUMMARY, encode

Files: TypeAlias = Iterator[tuple[str, bytes]]

_BOXES = 64  # whose tallies are held at once


def block_files(layout: Layout, block: Block, chunks: Mapping[str, bytes]) -> Files:
    """A block's chunks under their keys."""
    return ((layout.block_key(name, block), data) for name, data in chunks.items())


def summary_files(
    layout: Layout, box: Box, cells: BoxCells, tally: Tally, present: Mapping[str, str]
) -> Files:
    """A box's summary. A chunk with nothing in it is left out, unless it is among those present."""
    for name, array in summarise(tally.shown.sums, cells).items():
        variable, key = SUMMARY[name], layout.key(name, box)
        is_empty = np.array_equal(array, np.full_like(array, variable.fill), equal_nan=True)
        if name in layout.summary and (key in present or not is_empty):
            yield key, encode(array, variable)


def result_files(union: Union) -> Files:
    """The blocks, tallies and summaries of a union."""
    layout = union.layout
    for _, ensemble in groupby(layout.boxes(), union.grids.ensemble):
        boxes = iter(list(ensemble))
        while group := list(islice(boxes, _BOXES if layout.per_matrix else 1)):
            if layout.per_matrix:
                tallies = {box: Tally.empty(layout.box_cells) for box in group}
                yield from _blocks(union, tallies)
            else:
                tallies = {box: union.tally(box) for box in group}
            for box, tally in tallies.items():
                if tally.main.coverage:
                    yield layout.tally_key(box), tally.encode()
                    yield from summary_files(layout, box, union.cells(box), tally, {})


def _blocks(union: Union, tallies: Mapping[Box, Tally]) -> Files:
    """Go through the matrices by the longest span, so that no old block is needed twice."""
    layout = union.layout
    longest = max(store.layout.span for store in union.stores)
    numbers, step = layout.spans(range(layout.matrices)), -(-longest // layout.span)
    for first in numbers[::step]:
        for box, tally in tallies.items():
            for number in numbers[first : first + step]:
                if values := union.block((box, number)):
                    tally.add_block(union.cells(box), number, values)
                    yield from block_files(layout, (box, number), encode_block(values))
