from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsp import InputError
from monitor.lab.bench import dataset, table, tasks

PLAIN = "record,t_s,sdnn_ms,lf_hf,label,subject\n01,30,1.5,2,1,A\n01,60,,3.25,1,a\n02,30,4.5,5,0,B\n"


def assemble(text=PLAIN, labels=None, encoding="utf-8", task=None, **request):
    Path("t.csv").write_bytes(text.encode(encoding))
    if labels:
        Path("l.csv").write_text(labels)
    said, request = [], dataset.Request(table=Path("t.csv"), labels=labels and Path("l.csv"), **request)
    return *dataset.assemble(request, said.append, task and tasks.task(task)), said


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8"),
        (PLAIN.replace("\n", "\r\n"), "utf-8-sig"),
        (PLAIN.replace(",", "\t"), "utf-16"),
        (PLAIN.replace(",", ";").replace(".", ","), "cp1252"),
        ("My cohort,,,,,\n\n" + PLAIN.replace(",,", ",NA,") + ",,,,,\n", "utf-8"),
        (PLAIN.replace(",", " , ").replace("label", "Label").replace(" 1 ,", " 1.0 ,"), "utf-8"),
    ],
)
def test_a_table_as_people_save_it(text, encoding):
    data, keys, said = assemble(text, encoding=encoding)
    np.testing.assert_equal(data.x, [[1.5, 2], [np.nan, 3.25], [4.5, 5]])
    assert (data.names, said) == (["sdnn_ms", "lf_hf"], [])
    assert (data.truth.tolist(), data.subjects.tolist()) == ([True, True, False], ["a", "a", "b"])
    assert keys["record"].tolist() == ["01", "01", "02"]


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_what_is_written_is_read_back(name):
    records = ["=1+1", "007", 'a,"b";-c', "two\nlines"]
    rows = [{"record": record, "x": 0.1 + 0.2 * k, "flag": k == 1} for k, record in enumerate(records)]
    rows[2]["x"] = None
    write = table.write_parquet if name.endswith("parquet") else table.write_csv
    write(Path(name), {"record": {"str"}, "x": {"float"}, "flag": {"bool"}}, rows)
    read = table.read(Path(name))
    assert read.texts("record") == records
    np.testing.assert_equal(read.matrix(["x", "flag"]), [[0.1, 0], [0.1 + 0.2, 1], [np.nan, 0], [0.1 + 0.2 * 3, 0]])
    assert name != "t.csv" or "\n'=1+1," in Path(name).read_text("utf-8")


def test_labels_by_record_and_by_time():
    features = "record,t_s,x\n" + "".join(f"{record},{t},{t}\n" for record in "abc" for t in (0, 60, 120))
    labels = "record,who,start_s,end_s,ph\ndata/A.hea,p,,60,7.3\na,p,60,120,7.0\nb,q,,,7.05\n"
    data, _, said = assemble(features, labels, label="ph", subject="who", positive="<7.05")
    assert list(zip(data.subjects, data.x[:, 0], data.truth, strict=True)) == [
        *(("p", 0, False), ("p", 60, True)),
        *(("q", 0, False), ("q", 60, False), ("q", 120, False)),
    ]
    assert said == ["4 of 9 rows have no label and are left out (of a, c)"]


def test_a_task_takes_only_what_the_bedside_will_give_it():
    data, _, said = assemble(task="apnea", text=PLAIN.replace("lf_hf", "weight_kg"))
    assert data.names == ["sdnn_ms"]
    assert "not given them: weight_kg" in said[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"text": PLAIN.replace("4.5", "4.5x")}, "line 4: sdnn_ms is '4.5x'"),
        ({"text": PLAIN[:-7]}, "line 4 has 3 cells"),
        ({"text": PLAIN.replace("lf_hf", "sdnn_ms")}, "two columns named 'sdnn_ms'"),
        ({"text": PLAIN.replace("subject", "x")}, "--subject record"),
        ({"text": PLAIN.replace(",B", ",")}, "line 4 has no subject"),
        ({"text": PLAIN.replace("0,B", "2,B")}, "holds 1, 2; say which are cases"),
        ({"text": "a,b\n"}, "no rows"),
        ({"positive": "ill"}, "ill is not in the column label"),
        ({"features": "sdn_ms"}, "did you mean sdnn_ms"),
        ({"task": "lvh"}, "--index lvh_features"),
        ({"labels": "record,label\n01,1\n02,0\n01,0\n"}, "line 4 contradicts l.csv, line 2"),
        ({"labels": "record,label\n1,1\n2,0\n"}, "no row of t.csv has both"),
        ({"labels": "record,lable\n01,1\n"}, "did you mean lable"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        assemble(**arguments)


@given(st.integers(0, len(PLAIN)), st.text(',;"\n\t#1a.\0', max_size=8))
def test_junk_is_read_or_refused(at, junk):
    try:
        data, keys, _ = assemble(PLAIN[:at] + junk + PLAIN[at:])
    except InputError:
        return
    assert data.x.shape == (len(data.truth), len(data.names))
    assert all(len(column) == len(data.truth) for column in keys.values())
