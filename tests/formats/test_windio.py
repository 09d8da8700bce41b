"""Test plants in the windIO format."""

from pathlib import Path

import numpy as np
import pytest
import windIO

import lagjax
from lagjax import InputError
from tests.sites import LEASE, POINTS, WRECKS, routed

EXAMPLES = Path(windIO.__file__).parent / "examples" / "plant"


def coordinates(points):
    return dict(zip("xy", np.transpose(points).tolist(), strict=True))


@pytest.fixture
def plant(folder):
    farm = {
        "name": "farm",
        "layouts": {"coordinates": coordinates(POINTS[1:])},
        "turbines": {"performance": {"rated_power": 9.5e6}},
        "electrical_substations": [
            {"electrical_substation": {"coordinates": coordinates(POINTS[:1])}}
        ],
    }
    site = {
        "boundaries": {"polygons": [coordinates(LEASE.exterior.coords[:-1])]},
        "exclusions": {"polygons": [coordinates(each.exterior.coords) for each in WRECKS]},
    }
    windIO.write_yaml(farm, "farm.yaml")
    windIO.write_yaml(site, "site.yaml")
    Path("plant.yaml").write_text(
        "name: plant\nsite: !include site.yaml\nwind_farm: !include farm.yaml\n"
    )
    return "plant.yaml"


def test_a_plant_brings_its_substations_its_site_and_its_powers(plant):
    options = {"no_crossings": True, "clearance": 100, "route": True}
    result = lagjax.solve(plant, "quick", demand="power", capacity=28.5, **options)
    assert result.upper_bound == pytest.approx(lagjax.solve(routed(), "quick").upper_bound)
    assert max(result.loads) == 28.5 and result._source.labels[-1] == "S1"
    with pytest.raises(InputError, match="give --route"):
        lagjax.read(plant, capacity=3)
    assert not len(lagjax.read("farm.yaml", capacity=3).forbidden)


def test_the_packages_own_examples_are_read():
    mixed = lagjax.read(
        EXAMPLES / "plant_wind_farm/multiple_types.yaml", roots=["WT01"], capacity=6
    )
    assert mixed.num_vertices == 25 and mixed._attributes.vertices["power"][1] == 10
    assert mixed._attributes.unit == "km"
    round_site = EXAMPLES / "wind_energy_system/IEA37_case_study_1_2_wind_energy_system.yaml"
    problem = lagjax.read(round_site, roots=["T1"], capacity=5)
    assert problem.num_vertices == 16 and not len(problem.forbidden)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("wind_farm: !include nowhere.yaml", "windIO cannot load it.*nowhere.yaml"),
        ("layouts: [unclosed", "windIO cannot load it"),
        ("wind_farm: {name: a}", "lacks the entry 'layouts'"),
        ("layouts: {coordinates: {x: [1, 2], y: [1]}}", "does not follow windIO's plant schema"),
        ("layouts: [{}, {}]", "choose one of its layouts with --layer, from 1, 2"),
    ],
)
def test_a_damaged_plant_names_its_fault(text, message, folder):
    Path("plant.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        lagjax.read("plant.yaml", capacity=3)


def test_no_output_replaces_an_included_file(plant):
    result = lagjax.solve(plant, "quick", capacity=3, route=True)
    with pytest.raises(InputError, match=r"farm\.yaml"), pytest.warns(UserWarning):
        result.save("farm.yaml")
