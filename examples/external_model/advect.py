"""A stand-in for a real model: a tracer carried round a ring. It knows nothing of xdarn.

    python advect.py INPUT.nc OUTPUT.nc SECONDS

Like a real one, it reads its parameters from a file in its working folder.
"""

import sys
import tomllib

import netCDF4
import numpy as np


def advect(tracer, x, length, distance):
    return np.interp(x - distance, x, tracer, period=length)


if __name__ == "__main__":
    source, target, seconds = sys.argv[1:]
    with open("namelist.toml", "rb") as file:
        speed = tomllib.load(file)["speed"]
    with netCDF4.Dataset(source) as old, netCDF4.Dataset(target, "w") as new:
        new.createDimension("x", old["x"].size)
        moved = advect(old["tracer"][:], old["x"][:], old["x"].modulo, speed * float(seconds))
        new.createVariable("tracer", "f8", ("x",))[:] = moved
    print(f"carried the tracer at {speed} m/s for {seconds} s")
