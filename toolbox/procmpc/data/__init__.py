"""Plant data: readers of files, model fitting and price forecasts."""
