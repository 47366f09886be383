"""A staffing plan as a page and as a workbook."""
