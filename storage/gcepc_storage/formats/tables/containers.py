"""What may lie around a text: compression and a tar archive. And what is not text at all."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import lzma
import re
import tarfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import IO, Any

from ...errors import InputError
from ...messages import some_of
from ...places.location import Location
from ..files import changed

_UNPACK = "Decompress or unpack it first, since it is not read from start to end."
_EXPORT = "Save the matrix as Matrix Market, or its entries as CSV or Parquet."
_MATLAB = "Load it with {}, and pass the matrix, or save that with scipy.io.mmwrite."
_NETWORKX = "Load it with networkx.read_{}, and pass networkx.to_scipy_sparse_array of that."
_NOT_TEXT = {
    rb"MATLAB 7\.3": ("a MATLAB 7.3 file", _MATLAB.format("mat73.loadmat or h5py")),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", _MATLAB.format("scipy.io.loadmat")),
    rb"\x89HDF": ("a packed HDF5 file, such as .h5ad", _UNPACK),
    rb"\x93NUMPY": ("a packed .npy file", _UNPACK),
    rb"PAR1[\x00-\x1f]": ("a packed Parquet file", _UNPACK),
    rb"PK\x03\x04": ("a packed zip or .npz file", _UNPACK),
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": ("packed twice", "Unpack it once."),
    rb"7z\xbc\xaf|Rar!\x1a|\x1f\x9d": ("a 7z, RAR or .Z archive", "Unpack it first."),
    rb"RD[XA]\d\n|X\n\0\0\0": ("an R data file", "Save the matrix with Matrix::writeMM."),
    rb"\x80[\x02-\x05]": ("a Python pickle, which is never loaded", _EXPORT),
    rb"ARROW1\0|FEA1\0": ("an Arrow or Feather file", _EXPORT),
    rb"SQLite format 3": ("an SQLite database", _EXPORT),
    rb"CDF[\x01\x02\x05]": ("a classic NetCDF file", _EXPORT),
    rb"\xd0\xcf\x11\xe0": ("an Excel or other Office file", "Save the sheet as CSV."),
    rb"\x6c\x1b[\x00\x01\x02\x10]": (
        "a PLINK .bed or .pgen file",
        "Load it with bed_reader or pgenlib, and pass the array or save that as .npy.",
    ),
    rb"##fileformat=VCF|BCF\x02": (
        "a VCF file",
        "Make a table of genotypes with plink2 --export A.",
    ),
    rb"(?s)\d+ \d+\n[^ \n]+ [^\n]{0,400}[\x00-\x08\x0e-\x19]": (
        "word2vec's binary format",
        "Load it with gensim, and write it with save_word2vec_format(path, binary=False).",
    ),
    rb'(?s).{4}\0{4}\{"': ("a safetensors file", "Load the tensor, and save it as .npy."),
    rb"FPB1\r\n": ("chemfp's binary FPB", "Convert it to FPS with fpcat."),
    rb"(?i)(\s*%.*\n)*\s*@relation\s": ("Weka's ARFF", "Load it with scipy.io.arff.loadarff."),
    rb"(?i)\s*\*(vertices|network)\s": ("a Pajek network", _NETWORKX.format("pajek")),
    rb"(Creator .*\s+)?graph\s+\[": ("a GML network", _NETWORKX.format("gml")),
    rb"(?s)\s*<.*<(graphml|gexf)": ("GraphML or GEXF", _NETWORKX.format("graphml or read_gexf")),
    rb"version \S+git-lfs": ("a Git LFS pointer", "Fetch its content with 'git lfs pull'."),
    rb"(?i)\s*<(!doctype|html|\?xml)": ("a web page or XML", "If it was fetched, check the URL."),
    rb'[\s\[]*\{\s*"[^"]*"\s*:': ("JSON", _EXPORT),
}
_TAR_BLOCK = 512
_READ_BYTES = 2**16
_MEMBER_NAMES = r".*\.(mtx|mm)", r"out\..*", r"(?!readme|licen[cs]e|meta\.).*"
"""The files of an archive that may be its matrix: the first pattern that fits any decides."""


def _arrow_codec(name: str) -> Any:
    def opener(file: IO[bytes]) -> Any:
        import pyarrow as pa

        return pa.CompressedInputStream(file, name)

    return opener


_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": _arrow_codec("zstd"),
    b"\x04\x22\x4d\x18": _arrow_codec("lz4"),
}


def find_text(location: Location) -> str | None:
    """The member to read if the file is a tar archive. Refuses known formats that are not text."""
    member, head = None, _head(location, None)
    if is_tar(head):
        member = _only_matrix(location)
        head = _head(location, member)
    for magic, (kind, remedy) in _NOT_TEXT.items():
        if re.match(magic, head):
            raise InputError(f"{location} is {kind}. gcepc cannot read it as it is. {remedy}")
    if location.name.lower().endswith(".mat") and b"\0" in head[:4]:
        # Version 4 has no mark of its own.
        raise InputError(f"{location} is a MATLAB file. {_MATLAB.format('scipy.io.loadmat')}")
    return member


def is_tar(head: bytes) -> bool:
    return head[257:263] in (b"ustar\0", b"ustar ")


def _head(location: Location, member: str | None) -> bytes:
    with open_text(location, member) as file:
        return file.read(_TAR_BLOCK)


@contextlib.contextmanager
def open_text(location: Location, member: str | None) -> Iterator[IO[bytes]]:
    """The decompressed content of the file, or of a member of the archive that it is."""
    with location.naming_errors("read"), contextlib.ExitStack() as stack:
        file = stack.enter_context(location.open())
        magic = file.read(8)
        file.seek(0)
        opener = next((o for m, o in _DECOMPRESSORS.items() if magic.startswith(m)), None)
        try:
            if opener:
                file = stack.enter_context(opener(file))
            if member:
                archive = stack.enter_context(_archive(file))
                found = (archive.extractfile(m) for m in archive if m.name == member)
                if (inner := next(found, None)) is None:
                    raise changed(location)
                file = inner
            yield file
        except (EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, OSError) as error:
            # Decompressors raise a bare OSError; one from the file system has a number.
            if isinstance(error, OSError) and (error.errno or not opener):
                raise
            cause = location.redact(str(error)).rstrip(".")
            raise InputError(
                f"{location} is cut short or damaged: {cause}. Fetch or write it again."
            ) from None


def _archive(file: IO[bytes]) -> tarfile.TarFile:
    return tarfile.open(fileobj=file, mode="r|", bufsize=_READ_BYTES)


def _only_matrix(location: Location) -> str:
    with open_text(location, None) as file, _archive(file) as archive:
        names = [member.name for member in archive if member.isfile()]
        # The checksum of a compressed file is at its very end.
        while file.read(_READ_BYTES):
            pass
    paths = {n: path for n in names if not (path := PurePosixPath(n.lower())).name.startswith(".")}
    if any("barcodes.tsv" in path.name for path in paths.values()):
        raise InputError(f"{location} is an archive of 10x files. Unpack it, and name the folder.")
    fitting = ([n for n in paths if re.fullmatch(x, paths[n].name)] for x in _MEMBER_NAMES)
    found = sorted(next(filter(None, fitting), []), key=len)
    if found and names.count(found[0]) == 1:
        # SuiteSparse puts name_b.mtx, name_coord.mtx and so on beside name/name.mtx.
        main = paths[found[0]]
        extra = re.escape(str(main.with_suffix("")))
        extra += r"_.*\.mtx" if main.stem == main.parent.name else r"_(b|x|coord|rhs\d*)\.mtx"
        if all(re.fullmatch(extra, str(paths[name])) for name in found[1:]):
            return found[0]
    raise InputError(
        f"{location} is a tar archive of {some_of(names) or 'nothing'}, not of one matrix. "
        "Unpack it, and name the file to read."
    )
