# SPDX-License-Identifier: GPL-3.0-or-later
import numpy as np
import pytest
from gnuradio.sparls import read_capture
from hypothesis import given, settings
from hypothesis import strategies as st

VALUES = np.array([0.5 - 0.25j, -0.125 + 1.5j, 2 + 0.75j, -0.0625 - 3j] * 5)


def table(row, head="", foot=""):
    rows = (row.format(i=v.real, q=v.imag, n=n, t=n / 1000) for n, v in enumerate(VALUES))
    return head + "\n".join(rows) + "\n" + foot


def read(tmp_path, text, choice="", encoding="utf-8", name="a.csv"):
    (tmp_path / name).write_bytes(text.encode(encoding))
    return read_capture(f"{tmp_path / name}{choice}").samples


@settings(max_examples=60)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|.", ",,"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Messung für 2,4 GHz\n\n", "# run 7\n", "Gain,20\nDate,1.2.2024\n"]),
    header=st.booleans(),
    quoted=st.booleans(),
    gap=st.integers(0, 20),
)
def test_any_spelling_of_a_table(
    tmp_path_factory, encoding, marks, newline, title, header, quoted, gap
):
    separator, decimal = marks
    quote = '"' * (quoted or separator == decimal)
    rows = [[str(part).replace(".", decimal) for part in (v.real, v.imag)] for v in VALUES]
    lines = [separator.join(quote + cell + quote for cell in row) for row in rows]
    lines.insert(gap, separator)
    text = title + f"I{separator}Q\n" * header + "\n".join(lines)
    samples = read(tmp_path_factory.mktemp("csv"), text.replace("\n", newline), "", encoding)
    np.testing.assert_array_equal(samples, VALUES)


@pytest.mark.parametrize(
    "text",
    [
        table("{q},{i}", "Q,I\n"),
        table("{i},{q}", "Gain,20\nDate,1.2.2024\n"),
        table("{t},{i},{q}", "time (s),real,imag\n"),
        table("{t},{i},{q}"),
        table("{n},{i},{q}", ",0,1\n"),
        table("{i},{q}", "0,1\n"),
        table("{i},{q},", "I,Q,\nV,V,\n", "End of data\n"),
        table("{i};{q}", "sep=;\nIn-phase;Quadrature\n"),
        table("{i}{q:+}i"),
        table("{i},{q}").replace("-0.125", "(0.125)").replace("-0.25", "0.25-"),
        table(" ({i:e}{q:+e}j)"),
        table("{i} + {q}i").replace("+ -", "- "),
        table("{i:12.5E}   {q:12.5E}").replace("-", "\u2212"),
        table("{i}{q:+}i").replace("\n", ","),
        table("{i},{q}", "I,Q\n", "Total,12.5\n"),
    ],
)
def test_layouts_that_programs_write(text, tmp_path):
    np.testing.assert_array_equal(read(tmp_path, text), VALUES)


@pytest.mark.parametrize("header", ["Imaginärteil;Realteil", "partie imaginaire;partie réelle"])
def test_i_and_q_are_known_in_other_languages(header, tmp_path):
    (tmp_path / "a.csv").write_text(f"{header}\n2;1\n4;3\n6;5\n", "cp1252")
    assert read_capture(tmp_path / "a.csv").samples.tolist() == [1 + 2j, 3 + 4j, 5 + 6j]


def test_one_column_with_decimal_commas_is_real(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, table("{i}").replace(".", ",")), VALUES.real)


def test_text_is_known_without_its_extension(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, table("{i} {q}"), name="a.dat"), VALUES)


def test_columns_are_chosen_or_listed(tmp_path):
    text = table("{t},{i},{q}", "time,sent,heard\n")
    np.testing.assert_array_equal(read(tmp_path, text, ":heard"), VALUES.imag)
    np.testing.assert_array_equal(read(tmp_path, text, ":sent,2"), VALUES)
    with pytest.raises(ValueError, match=r"csv:sent, .*csv:heard"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("bad", "message"),
    [("0.5,oops", "line 4: 'oops' is not a number"), ("0.5,", "line 4: a value is missing")],
)
def test_a_bad_cell_is_named_not_skipped(bad, message, tmp_path):
    lines = table("{i},{q}", "I,Q\n").split("\n")
    with pytest.raises(ValueError, match=message):
        read(tmp_path, "\n".join([*lines[:3], bad, *lines[3:]]))


@pytest.mark.parametrize("text", ["I,Q\n", "just some words\n", "\n\n", ",,\n"])
def test_a_table_without_numbers_is_refused(text, tmp_path):
    with pytest.raises(ValueError, match="no rows of numbers"):
        read(tmp_path, text)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_sigmf_metadata_as_an_editor_saves_it(encoding, tmp_path):
    VALUES.astype(np.complex64).tofile(tmp_path / "a.sigmf-data")
    text = """{"global": { // typed in
        "core:author": "Zoë, http://x,} C:\\data",
        "core:datatype": "cf32_le", "core:sample_rate": 1e6,},}"""
    np.testing.assert_array_equal(read(tmp_path, text, "", encoding, "a.sigmf-meta"), VALUES)


@pytest.mark.parametrize("head", ["", "I,Q\n"])
def test_a_spoilt_first_row_is_not_dropped_in_silence(head, tmp_path):
    (tmp_path / "a.csv").write_text(table("{i},{q}", head + "n/a,0.5\n"))
    capture = read_capture(tmp_path / "a.csv")
    np.testing.assert_array_equal(capture.samples, VALUES)
    assert "'n/a 0.5' for a label" in capture.warnings[0]


def test_a_point_that_may_group_thousands_is_not_guessed(tmp_path):
    with pytest.raises(ValueError, match=r"line 2: cannot tell the decimal mark of '1\.345'"):
        read(tmp_path, "I;Q\n" + "1.345;12\n628;-7\n" * 5)
    assert read(tmp_path, "I;Q\n" + "1,345;2,500\n" * 5)[0] == np.complex64(1.345 + 2.5j)


def test_an_empty_q_column_is_no_real_signal(tmp_path):
    with pytest.raises(ValueError, match="'Q' has no numbers"):
        read(tmp_path, table("{i},", "I,Q\n"))
