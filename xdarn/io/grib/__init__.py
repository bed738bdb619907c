"""Opening a GRIB file. cfgrib assembles the messages into arrays, and their headers correct the result.

Start with `opening`. `positions` puts values at their own places under every scanning mode, and `headers`
reads the layers and the periods that cfgrib leaves out.
"""
