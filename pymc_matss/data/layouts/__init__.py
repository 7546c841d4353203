"""From a table of any layout to a list of cells."""
