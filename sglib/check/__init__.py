"""`sglib check`: trying an installation on small problems with exact answers."""
