"""Reading a table as people save it, in the stages that `read_table` lists."""

from botorch_boop.tables.table import Table, read_table

__all__ = ["Table", "read_table"]
