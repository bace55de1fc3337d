"""The GNSS file formats that an orbit needs, one to a module. They return GPS time."""
