"""A small grid of factor counts on the reference case: python -m studies.model_choice."""

import pymc_matss as matss
from studies.panels import load_panel

if __name__ == "__main__":
    table = matss.factor_grid(
        load_panel("reference"),
        row_factors=[2, 3],
        column_factors=[3, 7, 11],
        fit_options={"draws": 300, "tune": 150, "chains": 1, "starts": 12},
        thin=2,
        folder="output/model_choice",
        random_seed=0,
    )
    print(table.to_dataframe().round(2).to_string())
