# SPDX-License-Identifier: GPL-3.0-or-later
import tracemalloc

import numpy as np
import pytest
from gnuradio.sparls import read_capture
from gnuradio.sparls.captures.formats.tables import table as table_module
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
    [
        ("0.5,oops", "line 4: 'oops' is not a number"),
        ("0.5,", "line 4: a value is missing"),
        ("#DIV/0!,0.5", "line 4: '#DIV/0!' is not a number"),
        ("0,5,1,5", "line 4: it has more numbers"),
    ],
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


@pytest.mark.parametrize("row", ["{i}", "{t:.3f},{i}"])
def test_a_leading_zero_is_a_sample(row, tmp_path):
    first = "0\n" if row == "{i}" else "0,1\n"
    samples = read(tmp_path, table(row, first).replace("0.000,", "0.0005,"))
    assert samples.tolist() == [float(first[-2]), *VALUES.real]


def test_a_first_row_that_may_be_the_header_of_pandas_gets_a_warning(tmp_path):
    (tmp_path / "a.csv").write_text(table("{i},{q}", "0,1\n"))
    assert "took '0 1' for a label" in read_capture(tmp_path / "a.csv").warnings[0]


@pytest.mark.parametrize(
    ("head", "row", "first", "second"),
    [
        ("x-axis,2,4\nsecond,Volt,Volt\n", "{t:+E},{i:+E},{q:+E}", "2", "4"),
        ("x-axis,2,1\n", "{t},{i},{q}", "2", "1"),
        ("X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-3e-3,5e-6\n", "{n},{i},{q},", "CH1", "2"),
        ("CH1,CH2,Start,Increment,\nVolt,Volt,-6e-2,1e-4\n", "{i},{q},", "CH1", "CH2"),
        ("Length,20\nSource,CH1,CH3\nSecond,Volt,Volt\n", " {t},{i},{q}", "CH1", "CH3"),
        ("Model,MSO\nLabel,a,b\nTIME,CH1,CH2\n", "{t},{i},{q}", "ch1", "ch2"),
        ("Time (s),Voltage (V),Voltage (V)\n", "{t},{i},{q}", "1", "2"),
    ],
)
def test_the_channels_of_an_oscilloscope_go_by_its_own_names(head, row, first, second, tmp_path):
    text = table(row, head)
    np.testing.assert_array_equal(read(tmp_path, text, f":{first}"), VALUES.real)
    np.testing.assert_array_equal(read(tmp_path, text, f":{second}"), VALUES.imag)
    assert read_capture(f"{tmp_path}/a.csv:{first}").warnings == []
    with pytest.raises(ValueError, match="several columns"):
        read(tmp_path, text)


def test_a_channel_that_was_not_saved_is_not_taken_for_a_position(tmp_path):
    with pytest.raises(ValueError, match=r"no column '1'.*csv:2, .*csv:4"):
        read(tmp_path, table("{t},{i},{q}", "x-axis,2,4\nsecond,Volt,Volt\n"), ":1")


def test_settings_beside_the_first_samples(tmp_path):
    text = table(",,,{t},{i},").replace(",,,", "Record Length,20,,", 1).replace(",,,", "a,b,,", 2)
    np.testing.assert_array_equal(read(tmp_path, text), VALUES.real)


@pytest.mark.parametrize("digits", [1, 3, 4])
def test_times_that_repeat_after_rounding(digits, tmp_path):
    values = np.resize(VALUES.real, 20_000)
    text = "".join(f"{n / 48_000:.{digits}f},{value}\n" for n, value in enumerate(values))
    np.testing.assert_array_equal(read(tmp_path, text), values)


def test_a_silent_start_is_no_time_axis(tmp_path):
    samples = read(tmp_path, "0,0\n" * 20_000 + table("{i},{q}"))
    np.testing.assert_array_equal(samples, np.r_[np.zeros(20_000), VALUES])


@pytest.mark.parametrize("row", ["{i};{q}", '"{i}";"{q}"', "{i}{q:+}i"])
@pytest.mark.parametrize("decimal", ".,")
def test_both_parsers_agree_across_blocks(row, decimal, tmp_path, monkeypatch):
    monkeypatch.setattr(table_module, "_BLOCK_LINES", 7)
    part = table(row).replace(".", decimal)
    text = part + "# a comment\n" + part.replace("-", "\u2212") + "\n" + part + "End\n" * 9
    np.testing.assert_array_equal(read(tmp_path, text), np.tile(VALUES, 3))
    assert read_capture(tmp_path / "a.csv").warnings[0].endswith("8 more after it")
    with pytest.raises(ValueError, match="line 63: 'End' is not a number"):
        read(tmp_path, text + part)


def test_a_decimal_mark_that_changes_is_refused(tmp_path):
    with pytest.raises(ValueError, match="line 21: cannot tell the decimal mark"):
        read(tmp_path, table("{i};{q}") + "0,5;0,25\n" + table("{i};{q}"))


def test_i_and_q_saved_along_rows(tmp_path):
    rows = [
        ",".join(map(str, [name, *part]))
        for name, part in zip("QI", (VALUES.imag, VALUES.real), strict=True)
    ]
    np.testing.assert_array_equal(read(tmp_path, "\n".join(["Run 7", *rows])), VALUES)


def test_memory_grows_by_twice_the_samples(tmp_path):
    def peak(rows):
        (tmp_path / "a.csv").write_text(table("{t},{i},{q}", "") * (rows // len(VALUES)))
        tracemalloc.start()
        try:
            assert len(read_capture(f"{tmp_path}/a.csv:1,2").samples) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(200_000) - peak(50_000) < 2.2 * 150_000 * np.complex64().itemsize


@pytest.mark.parametrize("row", ["{t},{n}", "{t};{n}", "{t},{n}\n", '"{t}" "{n}"'])
def test_common_tables_need_no_parsing_cell_by_cell(row, tmp_path, monkeypatch):
    monkeypatch.delattr(table_module.Table, "_parse_cells")
    text = table(row).replace(".", "," if ";" in row else ".")
    np.testing.assert_array_equal(read(tmp_path, text), np.arange(len(VALUES)))


def test_a_signal_that_is_named_like_an_axis_is_not_dropped(tmp_path):
    with pytest.raises(ValueError, match=r"csv:sample_tx, .*csv:sample_rx"):
        read(tmp_path, table("{i},{q}", "sample_tx,sample_rx\n"))


def test_times_are_never_taken_for_the_signal(tmp_path):
    head = "x-axis,1\nsecond,Volt\n" + "".join(f"{n}e-3,\n" for n in range(-2000, 0))
    with pytest.raises(ValueError, match="times but no values"):
        read(tmp_path, table("{t},{i}", head))
