"""Make small maps for the tests. Plain coordinates are metres from one spot in UTM zone 32."""

import geopandas as gpd
import shapely

ORIGIN = 500_000, 6_100_000


def in_utm(shapes, **columns):
    placed = gpd.GeoSeries(list(shapes), crs=32632).translate(*ORIGIN)
    return gpd.GeoDataFrame(columns, geometry=placed)


def lines(*routes, **columns):
    return in_utm(map(shapely.LineString, routes), **columns)


def triangle(**columns):
    """Return three points: A and B lie 1 km apart on the x axis, and C far above them."""
    corners = shapely.points([(0, 0), (1000, 0), (500, 1500)])
    return in_utm(corners, **{"name": list("ABC")} | columns)


def in_degrees(*points, **columns):
    names = [chr(ord("A") + at) for at in range(len(points))]
    return gpd.GeoDataFrame({"name": names} | columns, geometry=shapely.points(points), crs=4326)


def forbidden(problem):
    ends = problem.edges[problem.forbidden].tolist()
    return {"".join(str(problem.labels[end]) for end in pair) for pair in ends}
