"""Files in and out: one module per format, on one table reader."""
