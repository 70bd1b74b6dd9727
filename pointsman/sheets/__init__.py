"""A station's points as a sheet, with one row for each machine."""
