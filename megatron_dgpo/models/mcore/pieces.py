"""Locates each part of a rank's parameters in the whole tensors of a Megatron checkpoint.

The distributed optimizer gives a rank one flat range of each parameter. That range is a few rectangles of the whole
tensor. Describing those, instead of gathering whole parameters, lets every rank save and load only what it holds,
with no traffic between ranks and at any layout. Vocabulary padding is left out.
"""

from collections.abc import Iterator

from torch import Tensor

from megatron_dgpo.models.files.shape import ModelShape
from megatron_dgpo.models.files.shards import Box, Slice
from megatron_dgpo.models.files.weight_map import Entry
from megatron_dgpo.models.mcore.process_groups import ProcessGroups


def pieces(
    entry: Entry,
    local_shape: tuple[int, ...],
    flat: Tensor,
    start: int,
    shape: ModelShape,
    pg: ProcessGroups,
    prefix: str = "",
) -> Iterator[Slice]:
    """Yields the rectangles as views of `flat`, which holds the parameter's elements from index `start` on."""
    rank, vector = pg.tensor.rank(), len(local_shape) == 1
    whole = entry.whole_shape
    columns = 1 if vector else local_shape[1]
    first_column = rank * columns if entry.partition_dim == 1 else 0
    stack, place = entry.stack(shape), entry.place

    for local_row, count, whole_row in _row_runs(entry, local_shape[0], whole[0], rank):
        low, high = max(start, local_row * columns), min(start + len(flat), (local_row + count) * columns)
        for begin, height, width in _rectangles(low, high, columns):
            row, column = divmod(begin, columns)
            corner = (whole_row + row - local_row, first_column + column)[: len(whole)]
            size = (*(1 for _ in stack), *(height, width)[: len(whole)])
            data = flat[begin - start : begin - start + height * width].view(size)
            yield Box(prefix + entry.key, (*stack, *whole), (*place, *corner), size), data


def is_replica(entry: Entry, pg: ProcessGroups) -> bool:
    """Returns whether another pipeline stage or tensor-parallel rank holds the same values, and saves them."""
    return entry.copy or (entry.partition_dim is None and entry.expert is None and pg.tensor.rank() > 0)


def _row_runs(entry: Entry, rows: int, whole_rows: int, rank: int) -> list[tuple[int, int, int]]:
    """Returns each run of this rank's rows as (first local row, count, first row in the whole tensor)."""
    if entry.partition_dim != 0:
        return [(0, rows, 0)]
    parts = 1 if entry.groups else len(entry.sources)  # A checkpoint has all gate rows before all up rows.
    size, stride = rows // parts, whole_rows // parts
    return [(n * size, min(size, stride - rank * size), n * stride + rank * size) for n in range(parts)]


def _rectangles(low: int, high: int, columns: int) -> Iterator[tuple[int, int, int]]:
    """Splits the flat range [low, high) of a matrix into at most three rectangles, as (start, height, width)."""
    while low < high:
        if low % columns or high - low < columns:
            height, width = 1, min(high - low, columns - low % columns)
        else:
            height, width = (high - low) // columns, columns
        yield low, height, width
        low += height * width
