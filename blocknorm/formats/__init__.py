"""Files in and out: one module per format, behind `load` and `save`."""
