import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jmix
from jmix.tables import labels
from jmix.tables.labelled import as_csv

NAMES = ["0-4", "5-69", "70+"]
VALUES = np.array([[1234.5, 2, 3], [4, np.nan, 6], [7, 8, 0]])
CLEAN = "age,0-4,5-69,70+\n0-4,1234.5,2,3\n5-69,4,NA,6\n70+,7,8,0\n"
LONG = "contact,participant,n\n" + "".join(
    f"{NAMES[j]},{NAMES[i]},{x}\n" for (i, j), x in np.ndenumerate(VALUES) if x == x
)
SAME = {
    "clean": CLEAN,
    "byte-order mark": "\ufeff" + CLEAN,
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows dashes": CLEAN.replace("-", "\u2013").replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace("1234.5", "1.234,5"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands spaces": CLEAN.replace(",", ";").replace("1234.5", "1\xa0234,5"),
    "spaces": CLEAN.replace(",", "   "),
    "as R writes": CLEAN.replace("age,", "").replace(",", " "),
    "title": "Contacts in 2020\n\n" + CLEAN + "\nSource: our survey\n",
    "export details": "Exported:,2024-03-01\nRows:,3\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", ",\n,,,\n"),
    "empty cell": CLEAN.replace("NA", ""),
    "totals": CLEAN + "Total,1245.5,10,9\n",
    "columns in another order and spelling": (
        'age,70 and over,"[0,5)",5 to 69\n0-4,3,1234.5,2\n5-69,6,4,n/a\n70+,0,7,8\n'
    ),
    "unquoted brackets": "age,[0,5),[5,70),70+\n[0,5),1234.5,2,3\n[5,70),4,NA,6\n70+,7,8,0\n",
    "lower limits": ",0,5,70\n0,1234.5,2,3\n5,4,NA,6\n70,7,8,0\n",
    "long": LONG,
    "long with numbers": LONG.replace("0-4", "0").replace("5-69", "5").replace("70+", "70"),
}


def saved(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_clean_result(tmp_path, form):
    table = jmix.read_table(saved(tmp_path, SAME[form]))
    assert_array_equal(table, VALUES)
    assert labels.order(table["row"].values.tolist(), NAMES) == [0, 1, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("6\n", "#DIV/0!\n"), "line 3: '#DIV/0!' is not a number"),
        (CLEAN.replace("6\n", "inf\n"), "line 3: 'inf' is not a number"),
        (CLEAN.replace(",", ";").replace("1234.5", "1.234"), "'1.234' could mean 1.234 or 1234"),
        (CLEAN.replace(",", ";").replace(";2;", ";2,5;"), "not written like the other numbers"),
        (CLEAN.replace("1234.5", "1,234.5"), "line 2 has 5 cells where the others have 4"),
        (CLEAN.replace("age", "âge").encode("cp1252"), "line 1 is not UTF-8 .* encoding"),
        (CLEAN.replace("\n", "\nunit,n,n,n\n", 1), "lines 1 and 2 both look like a header"),
        (CLEAN + "Total,1,1,1\n", "not the sum"),
        (CLEAN.replace("\n70+", "\n0-4"), "'0-4' stands twice"),
        (LONG + "0-4,0-4,9\n", "line 10 repeats"),
        ("1 2 3\n4 5\n6 7 8\n", "line 2 has 2 cells"),
        ("", "no numbers"),
    ],
)
def test_what_is_in_doubt_gets_a_message(tmp_path, content, message):
    with pytest.raises(ValueError, match=r"table\.csv.*" + message):
        jmix.read_table(saved(tmp_path, content))


def test_options_settle_doubts(tmp_path):
    content = (
        CLEAN.replace(",", ";").replace("1234.5", "1.234").replace("70+", "âgés").encode("cp1252")
    )
    table = jmix.read_table(
        saved(tmp_path, content), encoding="cp1252", decimal=",", transpose=True
    )
    assert (table[0, 0], table.sel(row="âgés", column="0-4")) == (1234, 3)


def test_workbooks_arrays_and_objects(tmp_path):
    frame = pd.DataFrame(VALUES, NAMES, NAMES)
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        (2 * frame).to_excel(book, sheet_name="home")
        frame.to_excel(book, sheet_name="All", startrow=2, startcol=1)
    np.save(tmp_path / "table.npy", VALUES)
    assert_array_equal(jmix.read_table(tmp_path / "book.xlsx", sheet="all"), VALUES)
    with pytest.raises(ValueError, match="Name the sheet to read: home, All"):
        jmix.read_table(tmp_path / "book.xlsx")
    long = frame.stack().rename_axis(["participant", "contact"]).rename("n")
    for source in (
        tmp_path / "table.npy",
        VALUES.tolist(),
        frame,
        frame.iloc[:, ::-1],
        frame.reset_index(),
        long,
        long.reset_index(),
        xr.DataArray(frame),
        xr.DataArray(VALUES),
    ):
        assert_array_equal(jmix.read_table(source), VALUES)


def test_labels_that_differ_are_named():
    with pytest.raises(ValueError, match=r"has '2024-09-05' and lacks '5-9'\. A spreadsheet"):
        labels.match(["0-4", "2024-09-05"], ["0-4", "5-9"], "a", "b")
    assert labels.order(["0-4", "5+"], ["0-4", "5-9"]) is None


def test_written_labels_stay_text_and_read_back(tmp_path):
    names = ["=1+1", "@home", "-5", "Zoë"]
    content = as_csv(np.eye(4) / 3, "group", names, names)
    assert content.decode("utf-8-sig").startswith("group,'=1+1,'@home,'-5,Zoë\n'=1+1,")
    table = jmix.read_table(saved(tmp_path, content))
    assert table["row"].values.tolist() == names
    assert_array_equal(table, np.eye(4) / 3)


@pytest.mark.filterwarnings("ignore:Workbook contains no default style")
def test_every_file_as_its_authors_saved_it(data):
    folder = data / "as-saved"
    for name, delimiter in [
        ("uq4covid_POLYMOD_matrix.csv", ","),
        ("memilio_baseline_home.txt", None),
        ("mistry_Survey_Shanghai.csv", None),
    ]:
        assert_array_equal(
            jmix.read_table(folder / name), np.loadtxt(folder / name, delimiter=delimiter)
        )
    xr.testing.assert_equal(
        jmix.read_table(folder / "amen_catania.csv"),
        jmix.read_table(data / "pairs/amen_race_counts.csv"),
    )
    jakarta = jmix.read_table(folder / "jakarta_long.csv")
    assert jakarta.shape == (16, 16)
    for row in pd.read_csv(folder / "jakarta_long.csv").itertuples():
        assert_allclose(
            jakarta.sel(row=row.age_contactor, column=row.age_cotactee), row.mean_number_of_contacts
        )
    comix, prem = (
        folder / "comix_20200327.xlsx",
        folder / "prem2017_MUestimates_all_locations_2.xlsx",
    )
    for sheet, frame in list(pd.read_excel(comix, sheet_name=None, index_col=0).items())[1:]:
        table = jmix.read_table(comix, sheet=sheet)
        assert_array_equal(table, frame.to_numpy(float))
        assert table["row"].values.tolist() == frame.index.tolist()
    assert np.isnan(jmix.read_table(comix, sheet="All_contacts")[:2]).all()
    for page in openpyxl.load_workbook(prem).worksheets[::10]:
        assert_array_equal(jmix.read_table(prem, sheet=page.title), list(page.values))
