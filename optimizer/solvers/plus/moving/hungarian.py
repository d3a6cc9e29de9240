"""The cheapest assignment of rows to distinct columns, where each row has only a few offers.

SciPy's solvers take longer than the offers do to cost, and cannot be called from a kernel. This one grows a shortest
augmenting path for each row, with prices on the columns that keep every step's length at or above zero.
"""

import math

import numpy as np

from optimizer.compiled import inner_kernel

OFFER = np.dtype([("column", "i8"), ("cost", "f8"), ("power_w", "f8"), ("next", "i8")])
ROW = np.dtype([("user", "i8"), ("offers", "i8"), ("taken", "i8")])
COLUMN = np.dtype(
    [
        ("owner", "i8"),
        ("price", "f8"),
        # Of the path being grown: which one last reached this column, how far it is, and by which offer.
        ("path", "i8"),
        ("distance", "f8"),
        ("row", "i8"),
        ("offer", "i8"),
    ]
)


@inner_kernel
def match(rows: np.ndarray, offers: np.ndarray, columns: np.ndarray, reached: np.ndarray) -> None:
    """Set each row's `taken`. The rows' first offers must be finite, and for distinct columns. The rest is scratch."""
    for row in range(len(rows)):
        for offer in range(rows[row].offers):
            column = columns[offers[row, offer].column]
            column.owner, column.price, column.path = -1, 0.0, -1
    for start in range(len(rows)):
        end = _grow(rows, offers, columns, reached, start)
        for _ in range(start + 1):  # back along the path, which meets each row once at most
            column = columns[end]
            column.owner, row = column.row, rows[column.row]
            end, row.taken = offers[column.row, row.taken].column if column.row != start else -1, column.offer
            if end < 0:
                break


@inner_kernel
def _grow(rows: np.ndarray, offers: np.ndarray, columns: np.ndarray, reached: np.ndarray, start: int) -> int:
    """Dijkstra's search from a row to the nearest free column, which it returns. Then it raises the prices."""
    row, so_far, count, settled, end, least = start, 0.0, 0, 0, 0, 0.0
    for _ in range(start + 1):  # only the earlier rows own a column
        for index in range(rows[row].offers):
            offer = offers[row, index]
            column = columns[offer.column]
            distance = so_far + offer.cost + column.price
            if column.path < 2 * start:
                reached[count], count = offer.column, count + 1
                column.path, column.distance, column.row, column.offer = 2 * start, distance, row, index
            elif column.path == 2 * start and distance < column.distance:
                column.distance, column.row, column.offer = distance, row, index
        nearest, least = settled, math.inf
        for index in range(settled, count):
            if columns[reached[index]].distance < least:
                nearest, least = index, columns[reached[index]].distance
        end = reached[nearest]
        reached[nearest], reached[settled], settled = reached[settled], end, settled + 1
        columns[end].path, row = 2 * start + 1, columns[end].owner  # odd once it is settled
        if row < 0:
            break
        so_far = least - offers[row, rows[row].taken].cost - columns[end].price
    for index in range(settled):
        columns[reached[index]].price += least - columns[reached[index]].distance
    return end
