"""Reading a table as people save it, in stages: cells, locate, clock, shape, numbers."""

from botorch_boop.cli.tables.table import Table, read_table

__all__ = ["Table", "read_table"]
