"""A staffing plan as an xlsx workbook, with the tables of its page."""

import io
from collections.abc import Callable
from typing import TYPE_CHECKING

from jaxregen._logs.log import Log
from jaxregen._planning.documents import tables
from jaxregen._planning.documents.tables import Column
from jaxregen._planning.staffing import report
from jaxregen._planning.staffing.report import Content
from jaxregen._results.tables import optional

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_WIDEST = 100


def render(staffing: Content, log: Log | None) -> bytes:
    plans, book = staffing["plans"], optional("openpyxl", "xlsx").Workbook()

    def stacked(table: Callable[[Content, Content], list[Column]]) -> list[Column]:
        """The tables of all the plans, end to end, after a column of their days."""
        parts = []
        for plan in plans:
            days = plan["dates"] if plan["model"]["by_date"] else plan["days"]
            columns = table(staffing, plan)
            parts.append([Column("Days", [" ".join(days)] * len(columns[0].cells)), *columns])
        return [
            same[0]._replace(cells=[cell for column in same for cell in column.cells])
            for same in zip(*parts, strict=True)
        ]

    sheets = {
        "Answer": stacked(_answer),
        "Shifts": stacked(tables.shifts),
        "Periods": stacked(tables.periods),
        "Warnings": [Column("Warning", list(tables.warnings(staffing, log)))],
        "What was read": tables.what_was_read(log),
        "Assumptions": [Column("Assumption", list(tables.assumptions(staffing)))],
    }
    book.remove(book.active)
    for name, columns in sheets.items():
        if columns[0].cells:
            _fill(book.create_sheet(name), columns)
    book.save(file := io.BytesIO())
    return file.getvalue()


def _answer(staffing: Content, plan: Content) -> list[Column]:
    lines = report.answer(staffing, plan), report.title(plan), report.day_text(staffing, plan)
    changes = (report.change_text(staffing, change) for change in plan.get("changes", ()))
    return [Column("Answer", [*lines, *changes])]


def _fill(sheet: "Worksheet", columns: list[Column]) -> None:
    styles = optional("openpyxl.styles", "xlsx")
    sheet.freeze_panes = "A2"
    for place, column in enumerate(columns, 1):
        for row, value in enumerate([column.heading, *column.cells], 1):
            if isinstance(value, str):
                text = "".join(x if x.isprintable() else " " for x in value)
                cell = sheet.cell(row, place, text)
                # Without this, text that begins with = would be stored as a formula.
                cell.data_type, cell.number_format = "s", "@" if len(text) < 256 else "General"
                cell.alignment = styles.Alignment(wrap_text=True, vertical="top")
            else:
                cell = sheet.cell(row, place, value)
                if column.decimals is not None:
                    cell.number_format = "0." + "0" * column.decimals + "%" * column.percent
        sheet.cell(1, place).font = styles.Font(bold=True)
        widest = max(len(x) for x in (column.heading, *column.cells) if isinstance(x, str))
        sheet.column_dimensions[chr(ord("A") + place - 1)].width = min(widest + 3, _WIDEST)
