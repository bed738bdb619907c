"""Telling a whole NetCDF file from a truncated one, and from a file of another kind, by reading its header.

A NetCDF 4 file is an HDF5 file. A NetCDF 3 or "classic" file (CDF-1, CDF-2 or CDF-5) has a header, then the
variables of fixed size, and then the "records": for each index of the unlimited dimension, one slice of every
variable that has that dimension.
"""

from __future__ import annotations

import math
import os
from typing import BinaryIO, NamedTuple

from xdarn.errors import InputError
from xdarn.io.atomic import PathLike

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: The first four bytes of a classic file. The last of them is its version.
_CLASSIC_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
#: The bytes in one value, by the number that a classic header gives its type.
_TYPE_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
#: The first bytes of other kinds of file, with what to tell the user about each.
_OTHER_SIGNATURES = {
    b"GRIB": "it is GRIB, which is read only as a state",
    b"\0\0\x01\0": "it looks like a Met Office PP file; convert it first, for instance with iris",
    b"BUFR": "it is BUFR; convert it first",
    b"\x1f\x8b": "it is compressed with gzip; unpack it first",
    b"PK\x03\x04": "it is a zip archive; unpack it first",
    b"version https://git-lfs": "it is a Git LFS pointer; run `git lfs pull`",
    b"<": "it looks like a web page, as a failed download does",
}


def check_netcdf(path: PathLike) -> None:
    """Raise `InputError` unless `path` is a NetCDF file that is as long as its header says.

    The NetCDF library reads the lost end of a NetCDF 3 file as zeros, with no error.
    """
    try:
        with open(path, "rb") as file:
            size = _file_size(file)
            expected_size = _expected_size(file)
            file.seek(0)
            first_bytes = file.read(32)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder, but no Zarr group; name the files in it") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except (EOFError, LookupError):
        raise InputError(f"{path} is truncated or damaged in its header; copy or write it again") from None

    if size == 0:
        raise InputError(f"{path} is not a NetCDF file: it is empty")
    if expected_size is None:
        for signature, explanation in _OTHER_SIGNATURES.items():
            if first_bytes.startswith(signature):
                raise InputError(f"{path} is not a NetCDF file: {explanation}")
        raise InputError(f"{path} is not a NetCDF file")
    if size < expected_size:
        raise InputError(
            f"{path} is truncated: it has {size:,} bytes of the {expected_size:,} that its header promises; "
            "copy or write it again"
        )


def is_netcdf(path: PathLike) -> bool:
    """Return whether `path` begins as a NetCDF file does."""
    try:
        with open(path, "rb") as file:
            return file.read(4) in _CLASSIC_SIGNATURES or _seek_hdf5_superblock(file)
    except OSError:
        return False


def _file_size(file: BinaryIO) -> int:
    return os.fstat(file.fileno()).st_size


def _expected_size(file: BinaryIO) -> int | None:
    """Return the bytes that the file's header says it has; None if it is not NetCDF."""
    if file.read(4) in _CLASSIC_SIGNATURES:
        return _ClassicHeaderReader(file).read().end_of_data()
    if _seek_hdf5_superblock(file):
        return _hdf5_end_of_file(file)
    return None


def _seek_hdf5_superblock(file: BinaryIO) -> bool:
    """Move to just after the HDF5 signature, and return whether there is one.

    It lies at byte 0, 512, 1024, 2048 or so on.
    """
    size = _file_size(file)
    offset = 0
    while offset < size:
        file.seek(offset)
        if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
            return True
        offset = max(512, 2 * offset)
    return False


def _hdf5_end_of_file(file: BinaryIO) -> int:
    """Read the end-of-file address, which is the third address of the superblock in each of its versions."""
    superblock = file.read(64)
    version = superblock[0]
    if version < 2:
        address_width = superblock[5]
        first_address = 16 + 4 * version
    else:
        address_width = superblock[1]
        first_address = 4

    start = first_address + 2 * address_width
    end = start + address_width
    if len(superblock) < end:
        raise EOFError
    return int.from_bytes(superblock[start:end], "little")


class ClassicVariable(NamedTuple):
    """Where one variable lies in a classic file."""

    #: The byte at which it starts.
    offset: int
    #: Its bytes; in one record, if it has records.
    size: int
    has_records: bool


class ClassicHeader(NamedTuple):
    """What the header of a classic file says about where the data lie."""

    record_count: int
    #: The bytes from one record to the next.
    record_bytes: int
    variables: list[ClassicVariable]

    def end_of_data(self) -> int:
        """Return the byte at which the last value ends."""
        ends = []
        for variable in self.variables:
            if not variable.has_records:
                ends.append(variable.offset + variable.size)
            elif self.record_count > 0:
                last_record = variable.offset + self.record_bytes * (self.record_count - 1)
                ends.append(last_record + variable.size)
        return max(ends, default=0)


def classic_header(path: PathLike) -> ClassicHeader:
    """Read the header of a NetCDF 3 file."""
    with open(path, "rb") as file:
        return _ClassicHeaderReader(file).read()


class _ClassicHeaderReader:
    """Reads a classic header item by item, skipping names and attributes.

    It raises `EOFError` if the header is cut short, and `LookupError` for an unknown type or dimension.
    """

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.file_size = _file_size(file)
        file.seek(0)
        version = file.read(4)[3]
        # The bytes in each count and in each offset.
        self.count_width = 8 if version == 5 else 4
        self.offset_width = 4 if version == 1 else 8

    def read(self) -> ClassicHeader:
        """Read the number of records and the lists of dimensions, attributes and variables, in that order."""
        record_count = self._read_count()
        if record_count == 256**self.count_width - 1:  # written as a stream: only the length tells the count
            record_count = 0
        dim_lengths = [self._read_dimension() for _ in range(self._read_list_length())]
        self._skip_attributes()
        variables = [self._read_variable(dim_lengths) for _ in range(self._read_list_length())]

        sizes_in_record = [variable.size for variable in variables if variable.has_records]
        if len(sizes_in_record) == 1:  # the format pads no record that holds a single variable
            record_bytes = sizes_in_record[0]
        else:
            record_bytes = sum(_padded(size) for size in sizes_in_record)
        return ClassicHeader(record_count=record_count, record_bytes=record_bytes, variables=variables)

    def _read_integer(self, width: int) -> int:
        data = self.file.read(width)
        if len(data) < width:
            raise EOFError
        return int.from_bytes(data, "big")

    def _read_count(self) -> int:
        return self._read_integer(self.count_width)

    def _read_list_length(self) -> int:
        self._read_integer(4)  # a tag that says what the list is of
        return self._read_count()

    def _read_type_size(self) -> int:
        return _TYPE_SIZES[self._read_integer(4)]

    def _skip(self, size: int) -> None:
        if self.file.tell() + size > self.file_size:
            raise EOFError
        self.file.seek(_padded(size), os.SEEK_CUR)

    def _skip_name(self) -> None:
        self._skip(self._read_count())

    def _skip_attributes(self) -> None:
        for _ in range(self._read_list_length()):
            self._skip_name()
            type_size = self._read_type_size()
            self._skip(type_size * self._read_count())

    def _read_dimension(self) -> int:
        """Return the length of the next dimension, which is 0 for the unlimited one."""
        self._skip_name()
        return self._read_count()

    def _read_variable(self, dim_lengths: list[int]) -> ClassicVariable:
        self._skip_name()
        dim_count = self._read_count()
        shape = [dim_lengths[self._read_count()] for _ in range(dim_count)]
        self._skip_attributes()
        type_size = self._read_type_size()
        self._read_count()  # the padded size; the exact one follows from the shape
        offset = self._read_integer(self.offset_width)

        has_records = dim_count > 0 and shape[0] == 0
        if has_records:
            shape = shape[1:]
        return ClassicVariable(offset=offset, size=type_size * math.prod(shape), has_records=has_records)


def _padded(size: int) -> int:
    """Return `size` rounded up to a multiple of 4 bytes, as each item of a classic file is."""
    return size + -size % 4
