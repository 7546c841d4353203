"""Many fits: grids and backtests."""
