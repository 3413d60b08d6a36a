"""Self-contained HTML pages: text, tables and charts, with no script and no link to the network."""

from robustopt.report._charts import Bars, Curve, Lines
from robustopt.report._content import Block, Bullets, Code, Page, Section, Table, Tile
from robustopt.report._html import write_page

__all__ = ["Bars", "Block", "Bullets", "Code", "Curve", "Lines", "Page", "Section", "Table", "Tile", "write_page"]
