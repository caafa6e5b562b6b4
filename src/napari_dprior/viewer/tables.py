"""A table with a row for each plane, in which a click goes to that plane."""

from collections.abc import Callable, Sequence
from typing import Any

from magicgui.widgets import Table

_MOST_ROWS_SHOWN = 7


def plane_table(name: str, tooltip: str, clicked: Callable[[int], None]) -> Table:
    """Return a hidden table that calls `clicked` with the number of a row."""
    table = Table(name=name, visible=False, tooltip=tooltip)
    table.read_only = True
    native: Any = table.native
    native.setSelectionBehavior(native.SelectionBehavior.SelectRows)
    native.setSelectionMode(native.SelectionMode.SingleSelection)
    native.horizontalHeader().setStretchLastSection(True)
    native.cellClicked.connect(lambda row, _: clicked(row))
    return table


def fill(
    table: Table,
    columns: Sequence[str],
    rows: Sequence[Sequence[str]],
    tips: Sequence[str] = (),
) -> None:
    """Show rows whose first cell names the plane; a table of one row stays hidden."""
    table.value = {
        "data": [list(row[1:]) for row in rows],
        "index": [row[0] for row in rows],
        "columns": list(columns),
    }
    native: Any = table.native
    for row, tip in enumerate(tips):
        for column in range(len(columns)):
            native.item(row, column).setToolTip(tip)
    native.resizeColumnsToContents()
    height = native.rowHeight(0) * min(len(rows), _MOST_ROWS_SHOWN)
    native.setFixedHeight(height + native.horizontalHeader().sizeHint().height() + 20)
    table.visible = len(rows) > 1
