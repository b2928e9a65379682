"""The files of forecast hubs."""
