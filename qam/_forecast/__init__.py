"""How a trend goes on beyond the data, and how far off such forecasts have been."""
