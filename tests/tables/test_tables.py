import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_boop.tables import read_table
from botorch_boop.tables.sample import complete_sample, every_period, without_holidays

QUARTERS = pd.period_range("1990Q1", periods=8, freq="Q", name="date")
CLEAN = pd.DataFrame(
    {"BNP kr": 1234567.25 + 1000 * np.arange(8), "Ränta": [-0.5, 1.125, 2, 3, 4.5, 5, 6, 7.75]},
    QUARTERS,
)


def text(frame=CLEAN, dates=None, **options):
    if dates is not None:
        frame = frame.set_axis(pd.Index(map(dates, frame.index), name="date"))
    return frame.to_csv(lineterminator="\n", **options)


def workbook():
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as writer:
        pd.DataFrame({"Read me": ["Quarterly data"]}).to_excel(
            writer, sheet_name="About", index=False
        )
        CLEAN.to_timestamp().to_excel(writer, sheet_name="Data", startrow=2, startcol=1)
    return buffer.getvalue()


def fred(extra, empty):
    head, *rows = (
        text(dates=lambda q: f"{q.month}/1/{q.year}").replace("date", "sasdate").splitlines()
    )
    return "\n".join([head, *extra, *rows, *[",,"] * empty]) + "\n"


def swap_marks(content):
    return content.translate(str.maketrans(".,", ",."))


def stacked(**columns):
    long = CLEAN.rename_axis(columns="item").stack().rename("value").reset_index()
    return long.assign(**columns)


FORMS = {
    **{
        f"dates as {form}": text(dates=lambda q, form=form: q.strftime(form))
        for form in (
            *("%qQ%y", "Q%q'%y", "%YT%q", "%Y:%q", "%Y%q", "%yQ%q", "%q. Quartal %Y", "%Y Q%q (p)"),
            *("%Y%m%d", "%d%b%Y", "%Y %B", "%Y.%m", "%YM%mD%d"),
        )
    },
    "Roman quarters": text(dates=lambda q: f"{q.year} {['I', 'II', 'III', 'IV'][q.quarter - 1]}"),
    "unknown words": text(dates=lambda q: f"{q.year}/kausi {q.quarter}"),
    "French months": text(
        dates=lambda q: f"{['janv.', 'avr.', 'juil.', 'oct.'][q.quarter - 1]} {q.year}"
    ),
    "numbers that run as dates": text(CLEAN[::-1], dates=lambda q: 100 * q.year + q.month).replace(
        "date", "when"
    ),
    "a year given once": text(
        CLEAN.assign(
            Year=["1990", "", "", "", "1991", "", "", ""], Qtr=["I", "II", "III", "IV"] * 2
        ),
        index=False,
    ),
    "year and period": text(
        CLEAN.assign(Year=QUARTERS.year, Period=QUARTERS.strftime("Q0%q")), index=False
    ),
    "unnamed year and month": text(
        CLEAN.set_axis(
            pd.MultiIndex.from_arrays(
                [QUARTERS.year, ["Januar", "April", "Juli", "Oktober"] * 2], names=["", ""]
            )
        )[::-1]
    ),
    "MATLAB's days": text(dates=lambda q: q.start_time.toordinal() + 366),
    "an unquoted date": text(sep=" ").replace("Q", " Q"),
    "across, under years": ",1990,,,,1991,,,\n"
    + text(CLEAN.T).replace("1990", "").replace("1991", ""),
    "across, names last": text(CLEAN.T.assign(name=CLEAN.columns), index=False),
    "yearly totals between": text().replace("1991Q1", "1990,9,9\n1991Q1"),
    "spaces": text(sep=" "),
    "aligned": text(sep=" ").replace("\n", "\n  ").replace(".25 ", ".25    "),
    "row names": text(CLEAN.reset_index().set_axis(range(1, 9)), sep="\t")[1:],
    "dates as row names": text(sep=" ").removeprefix("date "),
    "a flagged gap": text() + "1992Q1,: c,3 e\n",
    "across": "Title\n" + text(CLEAN.T) + "Source: the bank\n",
    "across, newest first": text(CLEAN[::-1].T.assign(note="x"), sep=";", decimal=","),
    "across, with labels": text(pd.concat({"Sweden": CLEAN.T})),
    "long": text(stacked(), index=False),
    "long, shuffled": text(
        stacked(flag=["p", ""] * 4 + [""] * 8, scale=0).sample(frac=1, random_state=0), index=False
    ),
    "long, with its own names": text(stacked().rename(columns={"value": "level"}), index=False),
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16": text(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": text().encode("utf-16-le"),
    "Windows-1252": text().replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "thousands": text(float_format="{:,}".format),
    "thousands by points": swap_marks(text(sep=";", float_format="{:,}".format)),
    "thousands by spaces": text(sep=";", float_format=lambda x: f"{x:,}".replace(",", "\xa0")),
    "title and footnote": "Key series, 1990; Sweden\n\n" + text() + "\nSource: the bank\n",
    "units": text().replace("Ränta\n", "Ränta\n,kronor,per cent\n"),
    "blank rows": text().replace("\n", "\n\n,,\n"),
    "spaces and case": text().replace("BNP kr,Ränta", " bnp  KR , RÄNTA ").replace(",", ", "),
    "ISO dates": text(dates=lambda q: f"{q.end_time:%Y-%m-%d}"),
    "US dates": text(dates=lambda q: f"{q.month}/1/{q.year}"),
    "British dates": text(dates=lambda q: f"01/{q.month:02}/{q.year % 100}"),
    "German dates": text(dates=lambda q: f"{q.end_time:%d.%m.%Y}"),
    "serial dates": text(dates=lambda q: (q.start_time - pd.Timestamp("1899-12-30")).days),
    "trailing minus": text().replace("-0.5", "0.5-"),
    "six digits": text(dates=lambda q: 100 * q.year + q.month),
    "decimal years": text(dates=lambda q: q.year + (q.quarter - 1) / 4),
    "year point quarter": text(dates=lambda q: f"{q.year}.{q.quarter}"),
    "two date columns": text(CLEAN.assign(day=QUARTERS.end_time.date, Year=QUARTERS.year)),
    "a date as title": "Macro data\nMarch 2024\n" + text(),
    "unnamed dates and units": text().replace("date,", ",").replace("Ränta\n", "Ränta\n,%,%\n"),
    "a remark beside": text().replace("\n", ",,\n").replace("4.5,,", "4.5,,covid"),
    "named months": text(dates=lambda q: f"{q.start_time:%b %Y}"),
    "quarter first": text(dates=lambda q: f"Q{q.quarter} {q.year}"),
    "year and quarter": text(
        CLEAN.assign(Year=QUARTERS.year, Quarter=QUARTERS.quarter), index=False
    ),
    "newest first": text(CLEAN[::-1]),
    "a point for missing": text() + "1992Q1,.,3\n",
    "NA for missing": text().replace("1990Q1", "1989Q3,NA,NA\n1989Q4,NA,1\n1990Q1"),
    "xlsx": workbook(),
    **{
        f"FRED {extra} {empty}": fred(extra, empty)
        for extra in ([], ["factors,0,1", "transform,5,2"], ["Transform:,5,2"])
        for empty in (0, 1, 2)
    },
}


def read(path, content, names=CLEAN.columns, **options):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    table = read_table(path, **options)
    series = {name: every_period(table.series(name)) for name in names}
    series = without_holidays(table, series)
    return complete_sample(table, series, None, None), table.notes


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(tmp_path, form):
    found, _ = read(tmp_path / "data.csv", FORMS[form])
    pd.testing.assert_frame_equal(found, CLEAN, check_names=False, check_exact=True)


def test_ragged_ends_are_trimmed_with_a_note(tmp_path):
    _, notes = read(tmp_path / "a", FORMS["NA for missing"] + "1992Q1,5,\n")
    assert notes[1:] == [
        "the sample starts at 1990Q1 (row 4), where BNP kr does",
        "the sample ends at 1991Q4 (row 11), where Ränta does",
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (text().replace(",4.5", ","), r"Ränta has no value for 1991Q1 \(row 6\)"),
        (text(CLEAN.drop(QUARTERS[3])), "date has no row for 1990Q4"),
        (text().replace("1990Q3", "1990Q2"), "date has 1990Q2 twice, in row 3 and row 4"),
        (text(CLEAN.iloc[[0, 1, 3, 2, 4]]), "date has 1990Q3 in row 5, after 1990Q4"),
        (text().replace("4.5", "4.5x"), "Ränta has '4.5x' in row 6"),
        (text().replace("4.5", '"4,5"'), "Ränta has '4,5' in row 6"),
        (text().replace("4.5", "4,5"), "row 6 has 4 cells"),
        (text().replace("1991Q1", "Total"), "date has 'Total' in row 6"),
        (text().replace("BNP kr", "Ränta"), "no column BNP kr"),
        ("date;BNP kr\n1990;987\n1991;1,234\n", "BNP kr has 1,234 in row 3, which could"),
        ("date,BNP kr\n1/4/1990,1\n1/4/1991,2\n", "date has 1/4/1990 in row 2, where the day"),
        (text(CLEAN.assign(release=QUARTERS + 1)), "date and release hold different dates"),
        (
            text(
                dates=lambda q: (
                    pd.Timestamp("2020") + pd.Timedelta(weeks=q.ordinal + (q.year > 1990))
                ).date()
            ),
            r"gap before .* \(row 6\)",
        ),
        (
            text(dates=lambda q: f"FY{q.year % 100}-{q.quarter}").replace("date", "x"),
            "x may hold dates.*--dates none",
        ),
        (text().replace("1991Q4", "1991Q5"), "date has '1991Q5' in row 9"),
        (text().replace("1990Q1", "199OQ1"), "date has '199OQ1' in row 2"),
        (text().replace("1991Q4", ""), "date has '' in row 9"),
        (text(CLEAN.T).replace("4.5", "4.5x"), "Ränta has '4.5x' in column 6"),
        (text(stacked(), index=False).replace("4.5", "4.5x"), "Ränta has '4.5x' in 1991Q1"),
        (text(stacked(), index=False) + "1990Q2,Ränta,7\n", "1990Q2 twice, in row 5 and row 18"),
        (text() + "Yearly\n" + text(), "row 10 breaks the table off"),
        ("", "is empty"),
        (b"\x89PNG\0\0\x81", "not text"),
        (b"PK\x03\x04 and no more", "not a workbook"),
    ],
)
def test_what_cannot_be_settled_is_named(tmp_path, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path / "data.csv", content)


def test_options_settle_what_is_ambiguous(tmp_path):
    content = "date;x\n1/4/1990;987\n2/4/1990;1,234\n3/4/1990;2\n"
    found, _ = read(tmp_path / "a", content, ["x"], decimal=".", order="dmy")
    assert found["x"].to_dict()[pd.Timestamp("1990-04-02")] == 1234


def test_labels_are_no_dates_and_unread_dates_can_be_passed_over(tmp_path):
    for label, options in (("obs{}", {}), ("1990/kausi {}", {"order": "none"})):
        content = "id,x\n" + "".join(f"{label.format(i)},{i}\n" for i in range(10, 20))
        found, notes = read(tmp_path / "a", content, ["x"], **options)
        assert list(found["x"]) == list(range(10, 20))
        assert "no dates" in notes[0]


def test_years_across_and_several_tickers(tmp_path):
    content = "Country,Code,1990,1991,1992,1993,1994\nSweden,SWE,1,2,3,4,5\nNorway,NOR,5,4,3,2,1\n"
    assert read(tmp_path / "a", content, ["Norway"])[0]["Norway"]["1991"] == 4
    content = "Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,\n2024-01-02,1,2,3,4\n"
    assert read(tmp_path / "a", content, ["Open A"])[0].to_numpy() == 3


def test_years_down_and_quarters_across_with_a_code_for_missing(tmp_path):
    content = "Year,Q1,Q2,Q3,Q4\n1991,5,6,7,-99.99\n1990,1,2,3,4\n"
    found, notes = read(tmp_path / "a", content, ["value"])
    assert found["value"].to_dict() == dict(
        zip(QUARTERS, [1, 2, 3, 4, 5, 6, 7, -99.99], strict=True)
    )
    assert "warning: value has -99.99" in notes[-1]


def test_what_pandas_adds_is_no_data(tmp_path):
    assert read(tmp_path / "a", "0,1,2\n5,6,7\n8,9,4\n", ["1"])[0]["1"].tolist() == [6, 9]
    (tmp_path / "a").write_text("Unnamed: 0,x\n0,5\n1,7\n")
    assert read_table(tmp_path / "a").numeric == ["x"]


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "a").open("wb") as file:
        file.truncate(10**10)
    with pytest.raises(ValueError, match="over 50 MB"):
        read_table(tmp_path / "a")
    with pytest.raises(ValueError, match="10 million cells"):
        read(tmp_path / "a", "1,2\n" * 2000 + "1," * 6000)


def test_a_workbooks_percentages_read_as_they_show(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Country", "Code", "Year", "x"],
        ["Sweden", "SWE", 1990, 0.07],
        ["Sweden", "SWE", 1991, 0.125],
    ):
        book.active.append(row)
    book.active["D2"].number_format = book.active["D3"].number_format = "0.0%"
    book.save(buffer := io.BytesIO())
    assert list(read(tmp_path / "a", buffer.getvalue(), ["x"])[0]["x"]) == [7, 12.5]


def test_one_column_with_decimal_commas(tmp_path):
    assert list(read(tmp_path / "a", "x\n1,5\n2,25\n3\n", ["x"])[0]["x"]) == [1.5, 2.25, 3]


@settings(derandomize=True, database=None, max_examples=100, deadline=None)
@given(
    thousandths=st.lists(st.integers(-(10**10), 10**10), min_size=2, max_size=6),
    style=st.sampled_from([(",", False), ("\t", False), (";", True)]),
    grouped=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    backward=st.booleans(),
)
def test_numbers_survive_any_style(
    tmp_path_factory, thousandths, style, grouped, encoding, backward
):
    frame = pd.DataFrame({"é": np.array(thousandths) / 1000}, QUARTERS[: len(thousandths)])
    content = text(
        frame[:: -1 if backward else 1],
        sep=style[0],
        float_format=f"{{:{',' * grouped}.3f}}".format,
    )
    content = (swap_marks(content) if style[1] else content).encode(encoding)
    assert list(read(tmp_path_factory.mktemp("t") / "a", content, ["é"])[0]["é"]) == list(
        frame["é"]
    )
