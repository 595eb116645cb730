# SPDX-License-Identifier: GPL-3.0-or-later
import io
import struct
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
from capture_writers import FORMATS, RATE, mat_7_3, pairs, quantised
from formats.samples import SIGNAL, assert_signal
from gnuradio.sparls import read_capture
from gnuradio.sparls.captures.formats import guards
from gnuradio.sparls.cli import main
from scipy.io import savemat


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            file.create_dataset(name, data=value, compression="gzip" if np.ndim(value) else None)


WRITERS = {
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "5.mat": lambda path, variables: savemat(path, variables, do_compression=True),
    "a.h5": save_hdf5,
}


def test_variables_are_chosen_or_listed(tmp_path):
    variables = {"tx": SIGNAL, "rx": np.stack([SIGNAL * 2, SIGNAL * 3]), "s": {"iq": -SIGNAL}}
    savemat(path := tmp_path / "a.mat", {**variables, "note": "text"}, do_compression=True)
    for choice, gain in (("tx", 1), ("rx:1", 3), ("s.iq", -1)):
        assert_signal(read_capture(f"{path}:{choice}"), 24, gain * SIGNAL)
    for choice in ("", ":missing"):
        with pytest.raises(ValueError, match=r"mat:tx, .*mat:rx, .*mat:s\.iq"):
            read_capture(f"{path}{choice}")


def test_i_and_q_variables_are_joined_by_name(tmp_path):
    np.savez(tmp_path / "a.npz", Q=SIGNAL.imag, I=SIGNAL.real, t=np.arange(len(SIGNAL)))
    assert_signal(read_capture(tmp_path / "a.npz"), 24)


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(stream := io.BytesIO(), np.array([{"a": 1}, None]))
    (tmp_path / "a.npy").write_bytes(stream.getvalue())
    with pytest.raises(ValueError, match="no NumPy file of numbers"):
        read_capture(tmp_path / "a.npy")


@pytest.mark.parametrize("name", WRITERS)
def test_only_the_chosen_variable_is_loaded(name, tmp_path):
    large = np.random.default_rng(0).standard_normal(500_000)
    WRITERS[name](tmp_path / name, {"large": large, "rx": SIGNAL, "fs": RATE})
    tracemalloc.start()
    try:
        capture = read_capture(f"{tmp_path / name}:rx")
        assert_signal(capture, 24)
        assert tracemalloc.get_traced_memory()[1] < large.nbytes / 4
    finally:
        tracemalloc.stop()
    assert capture.sample_rate == RATE


def test_an_hdf5_dataset_is_read_in_parts_and_leaves_no_lock(tmp_path):
    save_hdf5(tmp_path / "a.h5", {"rx": SIGNAL})
    capture = read_capture(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["rx"][100] = 7
    assert capture.read(100, 102).tolist() == [7, SIGNAL[101]]


def test_hdf5_records_channels_and_the_nearest_rate(tmp_path):
    shorts = quantised(pairs(SIGNAL), "<i2")
    variables = {
        "one/iq": shorts.view([("r", "<i2"), ("i", "<i2")]),
        "one/qi": shorts[:, ::-1].copy().view([("Q", "<i2"), ("I", "<i2")]),
        "one/fs": 1e6,
        "two/array": np.stack([SIGNAL, -SIGNAL])[:, None],
        "two/i": SIGNAL.real[None],
        "two/q": SIGNAL.imag,
        "samp_rate": 2e6,
        "note": "text",
    }
    save_hdf5(path := tmp_path / "a.h5", variables)
    for choice in ("one/iq", "/one/qi", "two/array:0", "two/i,two/q"):
        assert_signal(capture := read_capture(f"{path}:{choice}"))
        assert (capture.sample_rate, capture.warnings) == (1e6 if "one" in choice else 2e6, [])
    with pytest.raises(ValueError, match=r"several variables.*h5:one/iq, "):
        read_capture(path)


def test_fields_and_text_of_a_version_7_3_file(tmp_path):
    mat_7_3(path := tmp_path / "a.mat", {"run/rx": SIGNAL, "run/Fs": RATE, "name": [104, 105]})
    with h5py.File(path, "r+") as file:
        file["name"].attrs.update(MATLAB_class=np.bytes_("char"), MATLAB_int_decode=2)
    for choice in ("", ":run.rx"):
        assert_signal(capture := read_capture(f"{path}{choice}"), 24)
        assert capture.sample_rate == RATE


def test_the_rate_in_a_structure_that_was_not_chosen(tmp_path):
    savemat(tmp_path / "a.mat", {"rx": SIGNAL, "setup": {"fs": RATE, "gains": [1.0, 2.0]}})
    assert read_capture(f"{tmp_path}/a.mat:rx").sample_rate == RATE


@pytest.mark.parametrize("name", [*WRITERS, "a.sigmf.gz", "a.sigmf.xz", "a.sigmf.zip"])
def test_what_a_file_unpacks_to_is_bounded(name, tmp_path, monkeypatch):
    silence = np.zeros(2**19, np.complex64)
    if name in WRITERS:
        WRITERS[name](tmp_path / name, {"rx": silence})
    else:
        FORMATS["a.sigmf"][0](tmp_path / name, silence)
    assert len(read_capture(tmp_path / name)) == len(silence)
    monkeypatch.setattr(guards, "_ALWAYS_ALLOWED_BYTES", 2**20)
    with pytest.raises(ValueError, match="would unpack to"):
        read_capture(tmp_path / name)


def test_a_lack_of_memory_is_not_blamed_on_the_file(tmp_path, monkeypatch, capsys):
    def exhausted(*arguments, **options):
        raise MemoryError

    savemat(path := str(tmp_path / "a.mat"), {"rx": SIGNAL})
    monkeypatch.setattr(scipy.io, "loadmat", exhausted)
    assert main(["estimate", path, path, "--out", str(tmp_path / "out")]) == 1
    assert f"not enough memory to load {path}" in capsys.readouterr().err


def test_an_object_in_a_mat_file_is_passed_over(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    savemat(path := tmp_path / "a.mat", {"rx": SIGNAL})
    names = b"".join(element(1, name) for name in (b"when", b"MCOS", b"datetime"))
    date = element(14, element(6, struct.pack("<II", 17, 0)) + names)
    path.write_bytes(path.read_bytes()[:128] + date + path.read_bytes()[128:])
    assert_signal(read_capture(path), 24)
