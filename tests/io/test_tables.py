import pickle
from pathlib import Path

import pytest

from epidsl.diagnostics.errors import FileError
from epidsl.io.tables import read_table

AGES = ("child", "adult")


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write_and_read(content, name="cohorts.csv"):
        Path(name).write_text(content, encoding="utf-8")
        return read_table(Path(name))

    return write_and_read


def values(table, *axes):
    return table.values(axes, "abc"[: len(axes)]).tolist()


@pytest.mark.parametrize(
    "content",
    [
        "age,size\nchild,0.5\nadult,-2\n",
        "age;size\nchild;0,5\nadult;−2",
        "age\tsize\nchild\t0,5\nadult\t-2",
        "age   size\nchild  0,5\nadult  -2",
        "age,\tsize\nchild,\t0.5\nadult,\t-2",
        'age,size\nchild,"0,5"\nadult,-2',
        "sep=;\nage;size\nchild;5E-1\nadult;-2",
        "Sizes by age,,\n,,\nage,size,\n child\xa0, .5 ,\n\n# note\nadult,-2,\n",
        "Sizes, by age, 2020\nage,size\nchild,0.5\nadult,-2",
        'age,"size\n(millions)"\nchild,0.5\nadult,-2',
        "age,size,remarks\nchild,0.5,from the census\nadult,-2,",
        "```csv\nage,size\nchild,0.5\nadult,-2\n```",
        "age,2020\nchild,0.5\nadult,-2",
        ",0\nchild,0.5\nadult,-2",
        "child,0.5\nadult,-2",
        "“age”,“size”\n“child”,“0,5”\n„adult“,-2",
        "age,size\nchild,\u202a0.5\u202c\nad\xadult,\u200e-2",
        ",Sizes,,\n,age,,size\n,child,,0.5\n,adult,,-2",
        '"x"\n"child" 0.5\n"adult" -2',
        '"age" "size"\n"1" "child" 0.5\n"2" "adult" -2',
        ",age,size\n0,child,0.5\n1,adult,-2",
    ],
)
def test_one_file_gives_labels_and_values(table, content):
    assert table(content).labels(["a"]) == AGES
    assert values(table(content), AGES) == [0.5, -2]


@pytest.mark.parametrize(
    "content",
    [
        "1\n2",
        "size\n1\n2",
        "1,2",
        "size,1,2",
        "size\n1,0\n2,0",
        "adult,child\n2,1",
        "# adult,child\n2,1",
        "age,adult,child\nsize,2,1",
        "ADULT,2\nChild,1",
        '"","x"\n"1",1\n"2",2',
    ],
)
def test_one_axis(table, content):
    assert values(table(content), AGES) == [1, 2]


@pytest.mark.parametrize(
    "content",
    [
        "1,2\n3,4",
        ",adult,child\nchild,2,1\nadult,4,3",
        "from/to,child,adult\nadult,3,4\nchild,1,2",
        '"child" "adult"\n"adult" 3 4\n"child" 1 2',
        "child,adult\n1,2\n3,4",
        "child,1,2\nadult,3,4",
        ",age of contact,\n,child,adult\nchild,1,2\nadult,3,4",
        "# adult,child\nchild,2,1\nadult,4,3",
        "adult,adult,4\nchild,adult,2\nadult,child,3\nchild,child,1",
        "b,a,value\nadult,adult,4\nchild,adult,3\nadult,child,2\nchild,child,1",
        "# b a value\nadult adult 4\nchild adult 3\nadult child 2\nchild child 1",
        "rate,a,b\n1,child,child\n2,child,adult\n3,adult,child\n4,adult,adult",
    ],
)
def test_two_axes(table, content):
    assert values(table(content), AGES, AGES) == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "axes", "expected"),
    [
        ("0.3", [], 0.3),
        ("beta\n0.3", [], 0.3),
        ("n,v\n02,7\n1.0,5", [(1, 2)], [5, 7]),
        (",2,1\n1,6,5\n2,8,7", [(1, 2), (1, 2)], [[5, 6], [7, 8]]),
        ("1,2,3\n4,5,6\n7,8,9", [(1, 2, 3), (1, 2, 3)], [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ("X65.,X0.4\n2,1", [("0-4", "65+")], [1, 2]),
        ("A,2\na,1", [("a", "A")], [1, 2]),
        ("y,2\nx,1", [("x", "y")], [1, 2]),
        ("age 1,5\nage 2,7", [("age 1", "age 2")], [5, 7]),
        ("c,a,b,v\n1,x,y,6\n0,x,y,5", [("x",), ("y",), (0, 1)], [[[5, 6]]]),
        ('child,"1,234"\nadult,"1,234,567"', [AGES], [1234, 1234567]),
        ("child;1,234\nadult;1\xa0234,5", [AGES], [1.234, 1234.5]),
        ("child;1.234\nadult;0.5", [AGES], [1.234, 0.5]),
    ],
)
def test_other_axes_and_spellings(table, content, axes, expected):
    assert values(table(content), *axes) == expected


@pytest.mark.parametrize(
    ("content", "axes", "message"),
    [
        ("# nothing\n", [], "holds no table"),
        ("0,5", [], "takes one number"),
        ("child,1", [AGES], "no entry for a = adult"),
        ("kid,9\nchild,1\nadult,2", [AGES], "row 1, column 1: 'kid' is not a label"),
        ("child,1\nadult,2\nChild,3", [AGES], "row 3, column 2.*a = child repeats row 1"),
        ("child,x\nadult,2", [AGES], "row 1, column 2: 'x' is not a finite number"),
        ("child,1\n\nadult,NaN", [AGES], "row 3, column 2: 'NaN'"),
        ("child,1\nadult,1e999", [AGES], "too large"),
        ("age,size\nchild,1\nadult,", [AGES], "row 3, column 2: the entry is missing"),
        ("NA\n1\n2", [AGES], "3 × 1 cells"),
        ("1\n#N/A\n2", [AGES], "3 × 1 cells"),
        ('child,"1,234"\nadult,2', [AGES], "could be 1234 or 1.234"),
        ("child;2.000\nadult;6.000", [AGES], "could be 2000 or 2"),
        ("1,000\n2,000", [(1, 2)], "split at a separator"),
        ("age,size\nchild,1,5\nadult,2", [AGES], "row 2: there are 3 cells"),
        ('child,1\nadult,"2\n', [AGES], "row 2: a quote is not closed"),
        ("X0.4,1\n0+4,2", [("0-4", "0+4")], "could be '0-4' or '0\\+4'"),
        ("1,2\n3,4\n5,6", [AGES, AGES], "3 × 2 cells.*2 × 2 values"),
        (",child,adlt\nchild,1,2\nadult,3,4", [AGES, AGES], "row 1, column 3: 'adlt'"),
        ("b,c,v\nchild,child,1", [AGES, AGES], "names only some"),
        ('"","x"\n"1",5\n"2",6', [(0, 1)], "'2' is not a label"),
    ],
)
def test_faults_name_the_file_and_the_place(table, content, axes, message):
    with pytest.raises(FileError, match=f"^cohorts.csv.*{message}"):
        values(table(content), *axes)


@pytest.mark.parametrize(
    ("content", "axes", "first", "second"),
    [
        ("size\n1,5\n2,5", [(1, 2)], "[5, 5]", "[1.5, 2.5]"),
        ("adult,child\n1,2\n3,4", [AGES, AGES], "[[2, 1], [4, 3]]", "[[4, 3], [2, 1]]"),
        ("b,child,adult\nchild,1,2\nadult,3,4", [AGES, AGES], "[[1, 2], [3, 4]]", "[[1, 3], [2, 4]]"),
    ],
)
def test_two_valid_readings_are_both_shown(table, content, axes, first, second):
    with pytest.raises(FileError, match="can be read as") as caught:
        values(table(content), *axes)
    assert first in caught.value.cause
    assert second in caught.value.cause


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("child\nadult", AGES),
        ("a\nchild\nadult", AGES),
        ("Cohort\nchild\nadult", AGES),
        ("Age group\nchild\nadult", AGES),
        ("Our age groups\nage\nchild\nadult", AGES),
        ("A\nB", ("A", "B")),
        ("AA,1\nAa,2", ("AA", "Aa")),
        ("ward\n1\n2", ("1", "2")),
        ("<1\n1\n2", ("<1", "1", "2")),
        ("Under 5\n5 to 64\nOver 64", ("Under 5", "5 to 64", "Over 64")),
        ("who,0-4,5+\n0-4,1,2\n5+,3,4", ("0-4", "5+")),
        ("who,1,2\n1,5,6\n2,7,8", ("1", "2")),
        ("child,child,1\nchild,adult,2\nadult,child,3", AGES),
        ("name,note\nchild,young\nadult,", AGES),
    ],
)
def test_labels(table, content, expected):
    assert table(content).labels(["a", "b"]) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("age\n", "no labels"),
        ("value,a,b\n1.5,x,x\n2,x,y", "column 'a' is not the first"),
        ("x,x,1\nX,y,2\ny,x,3\ny,y,4", "row 2, column 1: 'X' and 'x' could be one label or two"),
        ("age,size\nchild,1\n,2", "row 3, column 1: the label is missing"),
        ("child,young\nadult,old", "'child' could be a label or a header"),
        ("child,adult\n1,2\n3,4", "'child' could be a label or a header"),
        ("child,\nadult,2\nelder,3", "'child' could be a label or a title"),
        ("child,2000*\nadult,6000", "'child' could be a label or a header"),
        ("Region 1\nRegion 2", "could be 'Region' or 'Region 1'"),
        ("age,size\nchild,1\nTotal,1", "'Total' could be a label or a footer"),
    ],
)
def test_unclear_labels_are_refused(table, content, message):
    with pytest.raises(FileError, match=message):
        table(content).labels(["a"])


@pytest.mark.parametrize(
    "content",
    [
        "beta,time\n1,0\n0.45,90",
        "week,T\n0,1\n90,0.45",
        "0,1\n90,0.45",
        "day;beta\n0;1\n90;0,45",
        "0 1,0\n90 0,45",
        '"","t","beta"\n"1",0,1\n"2",90,0.45',
    ],
)
def test_pairs(table, content):
    assert table(content).pairs() == ((0, 90), (1, 0.45))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,v\n0,1\n5,2\n5,3", "row 4: the time 5 is not after 5"),
        ("0,x\n5,2", "row 1, column 2: 'x'"),
        ("t,v\n0,0,5\n1,1,5", "needs 2 columns"),
        ("beta,day\n1,0\n2,5", "time second"),
        ("date,beta\n2020-03-01,1", "row 2, column 1: .* is a date"),
        ("t,v", "no times"),
    ],
)
def test_faults_in_pairs(table, content, message):
    with pytest.raises(FileError, match=message):
        table(content).pairs()


def test_text_in_an_unclear_encoding_is_refused_only_where_it_is_needed(table):
    Path("a.csv").write_bytes("Wielkość,,\nage,size,note\nchild,1,mały\nadult,2,duży".encode("cp1250"))
    assert values(read_table(Path("a.csv")), AGES) == [1, 2]
    Path("a.csv").write_bytes("age,size\nmały,1\nduży,2".encode("cp1250"))
    for read in (lambda it: it.labels(), lambda it: values(it, ("mały", "duży"))):
        with pytest.raises(FileError, match=r"row 2, column 1.*encoding is unclear"):
            read(read_table(Path("a.csv")))


@pytest.mark.parametrize("typed", ["Données/âge.csv", "données\\Âge.CSV"])
def test_a_file_is_found_under_the_spelling_of_another_system(table, typed):
    Path("Donne\u0301es").mkdir()
    table("1\n2", "Donne\u0301es/a\u0302ge.csv")
    assert values(read_table(Path(typed)), AGES) == [1, 2]


def test_too_many_cells_are_refused(table):
    with pytest.raises(FileError, match="more than 5,000,000 cells"):
        table("1," * 5_000_000)


def test_table_survives_pickling(table):
    original = table("age,size\nchild,1")
    assert pickle.loads(pickle.dumps(original)) == original
