"""Weekly forecasts for many locations, their backtests and their scores."""
