# SPDX-License-Identifier: GPL-3.0-or-later
"""Write one signal in every format, with each format's own library where there is one."""

import json
import struct
import zlib

import h5py
import numpy as np
import soundfile
from scipy.io import savemat
from sigmf import SigMFFile

RATE = 48_000


def pairs(signal):
    return np.stack([signal.real, signal.imag], axis=1)


def quantised(values, dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return values.astype(dtype)
    half = 2.0 ** (8 * dtype.itemsize - 1)
    return np.rint(values.astype(float) * half + (half - 0.5) * (dtype.kind == "u")).astype(dtype)


def chunk(name, payload, size=None):
    length = struct.pack("<I", len(payload) if size is None else size)
    return name + length + payload + b"\0" * (len(payload) % 2)


def riff(*chunks, channels=2):
    """A 16-bit WAV file with these chunks after its format."""
    layout = struct.pack("<HHIIHH", 1, channels, RATE, RATE * 2 * channels, 2 * channels, 16)
    return chunk(b"RIFF", b"WAVE" + chunk(b"fmt ", layout) + b"".join(chunks))


def raw(dtype):
    return lambda path, signal: quantised(pairs(signal), dtype).tofile(path)


def sound(subtype, container="WAV"):
    return lambda path, signal: soundfile.write(path, pairs(signal), RATE, subtype, None, container)


def kiwi(path, signal):
    data = quantised(pairs(signal), "<i2").tobytes()
    blocks = (data[at : at + 2048] for at in range(0, len(data), 2048))
    path.write_bytes(riff(*(chunk(b"kiwi", bytes(10)) + chunk(b"data", part) for part in blocks)))


def sigmf_pair(path, signal):
    quantised(pairs(signal), ">i2").tofile(path.with_suffix(".sigmf-data"))
    info = {"core:datatype": "ci16_be", "core:sample_rate": RATE}
    recording = SigMFFile(data_file=path.with_suffix(".sigmf-data"), global_info=info)
    recording.add_capture(0)
    path.with_suffix(".sigmf-meta").write_text(recording.dumps())
    return recording


def sigmf_archive(path, signal):
    sigmf_pair(path.with_name("source"), signal).archive(path)


def bare_sigmf(path, data, info, **sections):
    """Write a data file and unchecked metadata, and return the path of the metadata."""
    path.with_suffix(".sigmf-data").write_bytes(bytes(data))
    path.with_suffix(".sigmf-meta").write_text(json.dumps({"global": info, **sections}))
    return path.with_suffix(".sigmf-meta")


def file_meta(detached, dtype="<f4"):
    def write(path, signal):
        from gnuradio import blocks, gr

        values = quantised(pairs(signal), dtype)
        size = 2 * values.itemsize
        kind = {"<f4": blocks.GR_FILE_FLOAT, "<i2": blocks.GR_FILE_SHORT}[dtype]
        source = blocks.vector_source_b(list(values.tobytes()), False, size)
        sink = blocks.file_meta_sink(
            size, str(path), RATE, 1, kind, True, 700, detached_header=detached
        )
        flowgraph = gr.top_block()
        flowgraph.connect(source, sink)
        flowgraph.run()
        sink.close()

    return write


def hdf5(path, signal):
    with h5py.File(path, "w") as file:
        file.create_dataset("link/rx", data=signal, compression="gzip")
        file["link"].attrs["sample_rate"] = RATE


def mat_7_3(path, variables):
    """MATLAB's layout: a text header, transposed doubles, and records for complex numbers."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = np.array(
                np.atleast_2d(value).T, complex if np.iscomplexobj(value) else float, order="C"
            )
            file[name] = (
                value.view([("real", "f8"), ("imag", "f8")]) if value.dtype.kind == "c" else value
            )
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def sdriq(bits):
    def write(path, signal):
        header = struct.pack("<IQQII", RATE, 435_000_000, 1_700_000_000_000, bits, 0)
        values = np.rint(pairs(signal) * 2 ** (bits - 1)).astype("<i2" if bits == 16 else "<i4")
        path.write_bytes(header + struct.pack("<I", zlib.crc32(header)) + values.tobytes())

    return write


def spreadsheet(path, signal):
    rows = [f"{v.real:.7f};{v.imag:.7f}".replace(".", ",") for v in signal]
    path.write_text("\r\n".join(["Messung für Kanal 1;", ";", "I;Q", *rows, ";"]), "utf-16")


# By file name: the writer, the bits that it keeps, and whether it states the rate.
FORMATS = {
    "a.cf32": (raw("<f4"), 24, False),
    "a.CFILE": (raw("<f4"), 24, False),
    "a.fc32": (raw("<f4"), 24, False),
    "a.iq": (raw("<f4"), 24, False),
    "a.cf64": (raw("<f8"), 24, False),
    "a.Sc16": (raw("<i2"), 16, False),
    "a.cu16": (raw("<u2"), 16, False),
    "a.complex32u": (raw("<u2"), 16, False),
    "a.cs8": (raw("i1"), 8, False),
    "a.cu8": (raw("u1"), 8, False),
    "a.sigmf-meta": (sigmf_pair, 16, True),
    "a.sigmf-data": (sigmf_pair, 16, True),
    "a.sigmf": (sigmf_archive, 16, True),
    "a.sigmf.gz": (sigmf_archive, 16, True),
    "a.sigmf.zip": (sigmf_archive, 16, True),
    "8.wav": (sound("PCM_U8"), 8, True),
    "16.WAV": (sound("PCM_16"), 16, True),
    "24.wav": (sound("PCM_24", "WAVEX"), 24, True),
    "32.wav": (sound("PCM_32"), 24, True),
    "float.wav": (sound("FLOAT"), 24, True),
    "double.wav": (sound("DOUBLE", "WAVEX"), 24, True),
    "rf64.wav": (sound("PCM_16", "RF64"), 16, True),
    "a.flac": (sound("PCM_16", "FLAC"), 16, True),
    "kiwi.wav": (kiwi, 16, True),
    "attached.dat": (file_meta(False), 24, True),
    "detached.dat": (file_meta(True), 24, True),
    "shorts.dat": (file_meta(False, "<i2"), 16, True),
    "a.npy": (np.save, 24, False),
    "columns.npy": (lambda path, signal: np.save(path, pairs(signal)), 24, False),
    "rows.npy": (lambda path, signal: np.save(path, pairs(signal).T.copy()), 24, False),
    "row.mat": (lambda path, signal: savemat(path, {"x": signal[None], "Fs": RATE}), 24, True),
    "column.mat": (lambda path, signal: savemat(path, {"x": signal[:, None]}), 24, False),
    "7.3.mat": (lambda path, signal: mat_7_3(path, {"x": signal, "fs": RATE}), 24, True),
    "a.h5": (hdf5, 24, True),
    "hdf5.dat": (hdf5, 24, True),
    "16.sdriq": (sdriq(16), 16, True),
    "24.sdriq": (sdriq(24), 24, True),
    "sdriq.bin": (sdriq(16), 16, True),
    "a.csv": (lambda path, signal: np.savetxt(path, pairs(signal), delimiter=","), 24, False),
    "excel.csv": (spreadsheet, 23, False),
}
