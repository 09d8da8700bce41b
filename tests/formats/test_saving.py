"""Test that saving never destroys a user's other data, and never loses what was computed."""

import json
import os
import re
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import lagjax
from lagjax import InputError
from lagjax._cli import app
from tests.formats.gis import in_degrees, lines, triangle
from tests.sampling import only_thorough

pytestmark = pytest.mark.usefixtures("folder")


def solved(source, **options):
    return lagjax.solve(lagjax.read(source, problem="tree", **options))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def layers(path):
    return set(gpd.list_layers(path)["name"])


@pytest.fixture
def command():
    """Run a command in this process, which is faster than starting another."""
    return lambda line: CliRunner().invoke(app, line.split(), catch_exceptions=False)


def test_a_geopackage_keeps_its_other_layers_and_tables():
    triangle().to_file("project.gpkg", layer="turbines")
    lines([(0, 0), (5, 5)], **{"from": ["p"], "to": ["q"]}).to_file("project.gpkg", layer="cables")
    with closing(sqlite3.connect("project.gpkg")) as database:
        database.executescript("create table notes(note text); insert into notes values ('keep')")
    os.link("project.gpkg", "twin.gpkg")
    result = solved("project.gpkg", layer="turbines")
    for _ in range(2):
        result.save("project.gpkg")
    assert layers("twin.gpkg") >= {"turbines", "cables", "edges", "points"}
    assert gpd.read_file("project.gpkg", layer="turbines").equals(triangle())
    assert len(gpd.read_file("project.gpkg", layer="edges")) == 2
    assert lagjax.verify(result._source, "project.gpkg")["upper_bound"] == result.upper_bound
    with closing(sqlite3.connect("project.gpkg")) as database:
        assert database.execute("select * from notes").fetchall() == [("keep",)]


def test_a_geopackage_that_is_open_keeps_its_edits_and_sees_the_layout():
    triangle().to_file("project.gpkg", layer="survey", SPATIAL_INDEX="NO")
    with closing(sqlite3.connect("project.gpkg")) as editor:
        editor.executescript("pragma journal_mode=wal; delete from survey where fid=1")
        solved(triangle()).save("project.gpkg")
        counts = "select (select count(*) from survey), (select count(*) from edges)"
        assert editor.execute(counts).fetchone() == (2, 2)
        assert editor.execute("pragma integrity_check").fetchone() == ("ok",)


def test_a_locked_geopackage_is_left_as_it_is():
    triangle().to_file("project.gpkg", layer="survey")
    result = solved(triangle())
    with closing(sqlite3.connect("project.gpkg")) as editor:
        editor.execute("begin immediate")
        with pytest.raises(InputError, match="locked"):
            result.save("project.gpkg")
    assert layers("project.gpkg") == {"survey"}


@pytest.mark.parametrize("layer", ["points", "Edges"])
def test_a_layer_of_the_users_with_one_of_our_names_stays(layer):
    triangle().to_file("project.gpkg", layer=layer)
    before = contents()
    with pytest.raises(InputError, match=f"overwrite its layer '{layer}'"):
        solved(triangle()).save("project.gpkg")
    assert contents() == before


def test_an_earlier_layout_is_not_replaced_by_one_that_was_read_from_it():
    solved(triangle()).save("out.gpkg")
    with pytest.raises(InputError, match="'points', which is an input"):
        solved("out.gpkg", layer="points").save("out.gpkg")


def test_a_shapefile_that_the_user_did_not_name_stays():
    triangle().to_file("farm_points.shp")
    with pytest.raises(InputError, match=r"overwrite farm_points\.shp"):
        solved(triangle()).save("farm.shp")
    assert not Path("farm.shp").exists()


@pytest.fixture
def inputs(folder):
    Path("t.csv").write_text("name,x,y\nOSS,0,0\nA,500,0\nB,0,700\n")
    Path("cables.csv").write_text("name,capacity,cost\nthin,2,100\n")
    Path("wrecks.svg").write_text("POLYGON ((240 340, 260 340, 260 360, 240 340))")
    Path("link.csv").symlink_to("cables.csv")
    os.link("t.csv", "twin.csv")
    with pd.ExcelWriter("book.xlsx") as book:
        pd.read_csv("cables.csv").to_excel(book, sheet_name="cables", index=False)
    triangle().to_file("farm_points.shp")
    triangle().to_file("farm.gpkg", layer="points")
    Path("in").mkdir()
    for name in "ab":
        lagjax.write(lagjax.generate("zhang1", 5, edges=8, conflicts=2), f"in/{name}.json")
    lagjax.solve("in/a.json").save("start.json")


FARM = "t.csv --roots OSS --cables cables.csv"


@pytest.mark.parametrize(
    "line",
    [
        f"solve {FARM} -o cables.csv",
        f"solve {FARM} -o link.csv",
        f"solve {FARM} -o twin.csv",
        f"solve {FARM} --certificate cables.csv",
        f"solve {FARM} --checkpoint cables.csv",
        f"solve {FARM} --avoid wrecks.svg --plot wrecks.svg",
        f"bound {FARM} --certificate cables.csv",
        f"sweep {FARM} -o cables.csv",
        f"sweep {FARM} -o t.md -o link.csv",
        "sweep in --reference cables.csv -o t.md -o cables.csv",
        "solve t.csv --roots OSS --cables book.xlsx#cables -o book.xlsx",
        "solve farm_points.shp --problem tree -o farm.shp",
        "solve farm_points.shp --problem tree --certificate farm_points.dbf",
        "solve farm.gpkg --problem tree -o farm.gpkg",
        "solve in -o in",
        "solve in/a.json --start start.json --certificate start.json",
        "solve t.csv --problem tree -o out.shp --certificate out_points.dbf",
        "convert in/a.json in/a.json --max-degree 3",
    ],
)
@pytest.mark.usefixtures("inputs")
def test_no_output_replaces_an_input_and_nothing_runs(line, command, steps):
    before = contents()
    with pytest.raises(InputError, match=r"would overwrite|cannot both write"):
        command(line)
    assert contents() == before and not steps.records


@pytest.mark.usefixtures("inputs")
def test_python_refuses_the_same(command):
    result = solved("t.csv", roots=["OSS"], cables="cables.csv")
    table = lagjax.sweep("t.csv", "momentum", max_degree=2, iterations=2)
    smaller = lagjax.read("in/a.json", max_degree=3)
    before = contents()
    os.chdir("in")
    for save in (
        lambda: result.save("../cables.csv"),
        lambda: result.save("../t.csv"),
        lambda: lagjax.bound(result._source, iterations=2).save_certificate("../t.csv"),
        lambda: table.save("../t.csv"),
        lambda: lagjax.write(lagjax.preprocess(smaller).problem, "a.json"),
    ):
        with pytest.raises(InputError, match="would overwrite an input"):
            save()
    os.chdir("..")
    assert command("preprocess in/a.json -o in/a.json").exit_code == 1
    lagjax.write(lagjax.read("in/a.json"), "in/a.json")
    assert contents() == before
    assert command("solve in/a.json --start start.json -o start.json").exit_code == 0


def test_a_map_that_cannot_be_made_is_refused_before_the_run(command, steps):
    Path("roads.csv").write_text("from,to,weight\na,b,1\n")
    for ending in "gpkg", "geojson":
        with pytest.raises(InputError, match="needs coordinates"):
            command(f"solve roads.csv --problem tree -o out.{ending}")
    assert not steps.records
    assert command("solve roads.csv --problem tree").exit_code == 0 and steps.records


def test_a_failed_save_keeps_the_solution(command, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("the disk is on fire")

    in_degrees(*np.random.default_rng(0).uniform(9, 10, (58, 2))).to_file("farm.geojson")
    monkeypatch.setattr("pyogrio.write_dataframe", fail)
    done = command("solve farm.geojson --problem tree -o out.gpkg")
    assert done.exit_code == 1 and "on fire" in done.stderr and done.stdout.count(" – ") == 57
    rescued = re.search(r"saved it as (\S+) instead", done.stderr)[1]
    assert lagjax.verify("farm.geojson", rescued, problem="tree")["status"] == "verified"


def test_a_shapefile_leaves_no_stale_index_or_system():
    solved(in_degrees((10, 62), (10.1, 62))).save("out.shp")
    gpd.read_file("out.shp").to_file("out.shp", SPATIAL_INDEX="YES")
    Path("out.qml").write_text("a style")
    solved(in_degrees((20, 62), (20.1, 62))).save("out.shp")
    assert len(gpd.read_file("out.shp", bbox=(20, 61, 21, 63))) == 1
    solved(triangle().set_crs(None, allow_override=True)).save("out.shp")
    assert gpd.read_file("out.shp").crs is gpd.read_file("out_points.shp").crs is None
    assert Path("out.qml").exists()


ODD_NAMES = ["Type", "type", "Turbinenhöhe", "Turbinenhöhle", "风力发电机组高度", "Name", "in_Name"]
ODD_NAMES += ["fid", "geom", "id", "icon", "begin", "heading", "description", "a:b", " ", 'x"y']


@pytest.mark.parametrize("ending", ["gpkg", "shp", "kml", "geojson", "xlsx"])
def test_every_property_survives_under_some_name(ending):
    texts = {name: [f"v{at}{row}é" for row in "abc"] for at, name in enumerate(ODD_NAMES)}
    others = {"mixed": [1, "a", None], "list": [[1], [], [2, 3]], "huge": [2**70, 1, 2]}
    others |= {
        "when": pd.to_datetime(["2020-01-02", None, "2021-03-04"]),
        "on": [True, None, False],
    }
    frame = triangle(**texts, **others)
    with warnings.catch_warnings(action="ignore"):
        solved(frame, columns="name=name").save(path := f"out.{ending}")
        if ending == "xlsx":
            points = pd.read_excel(path, "points")
        else:
            layer = "points" if ending == "gpkg" else 0
            points = gpd.read_file(path.replace(".shp", "_points.shp"), layer=layer).tail(3)
    columns = [points[name].tolist() for name in points]
    assert [name for name, values in texts.items() if values not in columns] == []


def test_a_shapefile_says_what_it_cuts_and_never_cuts_a_vertex():
    with pytest.warns(UserWarning, match="cannot hold all of the text 'ééé"):
        solved(triangle(note=["é" * 200, "", "b"])).save("out.shp")
    assert gpd.read_file("out_points.shp")["note"][0] == "é" * 127
    before = contents()
    with pytest.raises(InputError, match=r"save it as \.json"):
        solved(triangle(name=["x" * 300, "B", "C"])).save("out.shp")
    assert contents() == before


def test_a_tours_table_names_its_cities():
    Path("towns.csv").write_text("name,x,y\nAsh,0,0\nBirch,9,0\nCedar,9,9\nDale,0,9\n")
    result = lagjax.solve("towns.csv", problem="tsp")
    result.save("tour.csv")
    table = pd.read_csv("tour.csv")
    assert list(table) == ["variable", "cost", "from", "to"]
    assert set(table["from"] + table["to"]) == {"AshBirch", "BirchCedar", "CedarDale", "AshDale"}
    assert lagjax.verify("towns.csv", "tour.csv", problem="tsp")["upper_bound"] == 36


@only_thorough
def test_a_real_farm_is_proved_into_its_own_project(instances, command):
    site = json.loads((instances / "sites/borkum2.json").read_text())
    kinds = ["turbine"] * len(site["turbines"]) + ["substation"] * len(site["substations"])
    points = gpd.points_from_xy(*np.array(site["turbines"] + site["substations"]).T)
    names = [f"P{at}" for at in range(len(kinds))]
    farm = gpd.GeoDataFrame({"name": names, "kind": kinds}, geometry=points, crs=32632)
    farm.to_file("site.gpkg", layer="turbines")
    problem = "site.gpkg --roots kind=substation --capacity 8 --no-crossings"
    record = json.loads(command(f"solve {problem} -o site.gpkg --json").stdout)
    assert record["status"] == "optimal" and layers("site.gpkg") == {"turbines", "edges", "points"}
    checked = json.loads(command(f"verify {problem} site.gpkg --json").stdout)
    assert checked["upper_bound"] == record["upper_bound"]
