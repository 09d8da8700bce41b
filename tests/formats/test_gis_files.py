"""Test that a map is read as GDAL reads it, or with a word on what differs."""

import gzip
import json
import shutil
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import networkx as nx
import pandas as pd
import pytest
import shapely

import lagjax
from lagjax import InputError
from tests.formats.gis import in_degrees, in_utm, lines, triangle

pytestmark = pytest.mark.usefixtures("folder")


@pytest.mark.parametrize("name", ["farm.gpkg", "wow!/a;b.gpkg", "farm.db"])
def test_edits_in_the_journal_of_a_geopackage_are_seen(name, heard, python, folder):
    triangle().to_file("first.gpkg", layer="t", SPATIAL_INDEX="NO")
    Path(name).parent.mkdir(exist_ok=True)
    shutil.move("first.gpkg", name)
    # A process that ends at once leaves its journal behind, as one that is still editing does.
    code = f"import os, sqlite3; c = sqlite3.connect({name!r})"
    code += "; c.execute('pragma journal_mode=wal'); c.execute('delete from t where fid=3')"
    python("-c", f"{code}; c.commit(); os._exit(0)", cwd=folder)
    assert Path(f"{name}-wal").stat().st_size
    assert heard(Path(name))[0].labels == ("A", "B")


@pytest.mark.parametrize("member", ["t.gpkg", "farm/t.shp", "a/b/T.SHP", "t.kml"])
def test_a_zipped_map_at_any_depth(member, heard, folder):
    (inner := folder / "in" / member).parent.mkdir(parents=True)
    triangle().to_file(inner.with_suffix(inner.suffix.lower()))
    for part in inner.parent.iterdir() if member.isupper() or "T." in member else ():
        part.rename(part.with_name(part.name.upper()))
    with zipfile.ZipFile(shutil.make_archive("a", "zip", "in"), "a") as archive:
        archive.writestr("__MACOSX/._t.shp", "litter")
        archive.writestr("xl/notes.txt", "as in a workbook")
    problem, warning = heard(Path("a.zip"))
    assert problem.labels == tuple("ABC") and not warning


def test_an_archive_with_several_maps_offers_each(heard):
    for name, frame in ("old", triangle()), ("new", triangle(name=list("XYZ"))):
        Path("in", name).mkdir(parents=True)
        frame.to_file(f"in/{name}/t.shp")
    Path("in/more.gml").write_text("<gml/>")
    shutil.make_archive("a", "zip", "in")
    with pytest.raises(InputError, match="old/t/t"):
        heard(Path("a.zip"))
    problem, warning = heard(Path("a.zip"), layer="new/t/t")
    assert problem.labels == tuple("XYZ") and "left out more.gml" in warning


def test_a_member_that_is_no_map_is_not_given_to_gdal(heard):
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("t.gpkg", "<OGRVRTDataSource/>")
    with pytest.raises(InputError, match="not what its ending says"):
        heard(Path("a.zip"))


def test_a_compressed_map_and_one_with_an_odd_name(heard):
    triangle().to_file("a.gpkg")
    triangle().to_file("a.kml", driver="LIBKML")
    assert heard(gzip.compress(Path("a.gpkg").read_bytes()))[0].labels == tuple("ABC")
    assert heard(Path("a.kml").read_bytes())[0].labels == tuple("ABC")
    triangle().to_file("t.shp")
    Path("go!").mkdir()
    for part in Path().glob("t.*"):
        part.rename(Path("go!", part.name))
    assert heard(Path("go!/t.shp"))[0].labels == tuple("ABC")


def test_a_folder_has_one_instance_for_each_map():
    triangle().to_file("t.shp", SPATIAL_INDEX="YES")
    triangle().to_file("u.gpkg")
    Path("t.shp.xml").write_text("<metadata/>")
    with closing(sqlite3.connect("u.gpkg")) as editor:
        editor.execute("pragma journal_mode=wal").execute("select * from gpkg_contents").fetchall()
        assert [each.status for each in lagjax.solve(".", problem="tree")] == ["optimal"] * 2


def test_the_encoding_of_a_shapefile(heard):
    names = ("Łódź", "Żory", "Kęty")
    triangle(name=names).to_file("old.shp", encoding="cp1250")
    Path("old.cpg").unlink()
    assert heard(Path("old.shp"), encoding="cp1250")[0].labels == names
    assert "--encoding" in heard(Path("old.shp"))[1]
    triangle(name=names).to_file("new.shp")  # The option may be meant for a second table.
    assert heard(Path("new.shp"), encoding="cp1250")[0].labels == names


def test_a_property_id_outranks_that_of_the_feature(heard):
    frame = triangle(id=[7, 5, 6]).drop(columns="name").to_crs(4326)
    assert heard(frame.to_json())[0].labels == (7, 5, 6)
    assert heard(frame.set_index("id").to_json())[0].labels == (7, 5, 6)


def test_shapes_inside_a_collection_count(heard):
    nested = shapely.GeometryCollection([shapely.MultiPoint([(10.1, 62)])])
    frame = in_degrees((10, 62), (10.1, 62)).set_geometry([shapely.Point(10, 62), nested], crs=4326)
    for source in frame, frame.to_json(drop_id=True):
        assert heard(source)[0].labels == ("A", "B")


def test_heights_that_are_left_out_are_named(heard):
    table = "name,x,y,z\na,500000,6000000,0\nb,500030,6000000,{}\n"
    assert heard(table.format(40))[0].weights[0] == 50
    assert "heights" in heard(table.format(40), crs=25832)[1]
    assert not heard(table.format(0), crs=25832)[1]
    points = in_degrees((10, 62, 0), (10.1, 62, 900))
    road = gpd.GeoSeries([shapely.LineString([(10, 62, 0), (10.1, 62, 900)])], crs=4326)
    for source in points, points.to_json(drop_id=True), road, road.to_json():
        assert "heights" in heard(source)[1]


def test_lines_meet_at_the_180th_meridian(heard):
    west = [(179.9, -17), (180, -17)]
    east = [(-180, -17), (-179.9, -17)]
    for shapes in [shapely.MultiLineString([west, east])], shapely.linestrings([west, east]):
        result = lagjax.solve(heard(gpd.GeoSeries(shapes, crs=4326))[0])
        assert result.upper_bound == pytest.approx(21.27, abs=0.01)


@pytest.mark.parametrize("crs", [4326, 3857, 32760])
@pytest.mark.parametrize("ending", ["gpkg", "shp", "kml", "geojson", "xlsx"])
def test_a_saved_link_takes_the_short_way(crs, ending):
    sites = in_degrees((179.99, -17), (-179.99, -17), (-179.98, -17)).to_crs(crs)
    result = lagjax.solve(lagjax.read(sites, problem="tree"))
    result.save(path := f"out.{ending}")
    if ending == "xlsx":
        drawn = gpd.GeoSeries.from_wkt(pd.read_excel(path)["geometry"], crs=crs)
    else:
        drawn = gpd.read_file(path, layer=0).geometry
    assert shapely.length(drawn.array).sum() < (0.04 if drawn.crs.is_geographic else 4000)
    assert lagjax.verify(result._source, path)["upper_bound"] == result.upper_bound


def streets(**columns):
    routes = [(0, 0), (1000, 0)], [(1000, 0), (1000, 500)]
    return lines(*routes, source=["a", "b"], target=["b", "c"], **columns)


def street_graph():
    graph = nx.MultiDiGraph(crs="epsg:4326")
    graph.add_nodes_from([("a", {"x": 10, "y": 60}), ("b", {"x": 10, "y": 60.009})])
    graph.add_edge("a", "b", length=1010.0)
    return graph


@pytest.mark.parametrize(
    ("source", "price", "is_mixed"),
    [
        (streets(length=[1000, 500]), "cost", True),
        (streets(length=[1000, 500]), "cost_per_m", False),
        (streets(length=[1, 0.5]), "cost", False),
        (streets(length=[0.62, 0.31]), "cost", True),
        (streets(), "cost", False),
        (streets(), "price (€/m)", True),
        (streets(), "cost (M€)", False),
        (street_graph(), "cost", True),
        ("from,to,length_m\na,b,1000\n", "cost per km", True),
        ("from,to,length_m\na,b,1000\n", "cost", False),
        ("from,to,km\na,b,1\n", "EUR/km price (km)", False),
        ("name,x,y\na,0,0\nb,800,0\n", "cost_per_km", True),
        ("name,x,y\na,0,0\nb,800,0\n", "cost_per_m", False),
    ],
)
def test_a_price_and_a_length_in_different_units_get_a_warning(source, price, is_mixed, heard):
    cables = pd.DataFrame({"capacity": [3], price: [210]})
    assert ("a price is for one" in heard(source, roots=["a"], cables=cables)[1]) == is_mixed


def test_a_root_goes_by_a_property_in_which_others_repeat(heard):
    sites = triangle(name=["WTG", "OSS", "WTG"])
    assert heard(sites, roots=["OSS"])[0].roots.tolist() == [1]
    with pytest.raises(InputError, match="name=WTG"):
        heard(sites, roots=["WTG"])
    with pytest.raises(InputError, match="not in the graph"):
        heard(sites, roots=["Hub"])


@pytest.mark.parametrize("options", [{"problem": "tree"}, {"max_degree": 3}, {"roots": [1, 2]}])
def test_a_vertex_that_is_cut_off_is_named_with_its_coordinates(options, heard):
    roads = lines([(0, 0), (9, 0)], [(9, 0), (9, 9)], [(70, 80), (75, 80)])
    result = lagjax.solve(heard(roads, **options)[0])
    assert result.status == "infeasible" and "(500070, 6100080)" in result.message


def test_a_second_file_names_its_layer(heard):
    triangle().to_file("site.gpkg", layer="towns")
    in_utm([shapely.Point(1, 1)]).to_file("site.gpkg", layer="masts")
    edges = "from,to\nA,B\nB,C\n"
    with pytest.raises(InputError, match=r"site\.gpkg#'towns'"):
        heard(edges, points="site.gpkg")
    assert heard(edges, points="site.gpkg#towns")[0].weights[0] == pytest.approx(1, rel=0.01)
    Path("t.json").write_text(json.dumps({"type": "Point", "coordinates": [0, 0]}))
    with pytest.raises(InputError, match="no sheets or layers"):
        heard(Path("t.json#towns"))
