"""Statistics on plain arrays: error bars, batch means and MBAR."""
