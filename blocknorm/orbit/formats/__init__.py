"""The GNSS file formats that an orbit needs, one to a module. Times are GPS time."""
