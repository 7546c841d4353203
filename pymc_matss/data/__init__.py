"""Tables and files to panels; transformations and their inverses."""

from pymc_matss.data.files.reading import read_panel
from pymc_matss.data.original_units import restore
from pymc_matss.data.summary import describe
from pymc_matss.data.tables import to_panel
from pymc_matss.data.transforms import prepare

__all__ = ["describe", "prepare", "read_panel", "restore", "to_panel"]
