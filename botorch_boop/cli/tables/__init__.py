"""Reading a table as people save it: CSV, TSV or xlsx."""

from botorch_boop.cli.tables.table import Table, read_table

__all__ = ["Table", "read_table"]
