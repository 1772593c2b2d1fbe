"""Trace the pools of street-level links in configs/cities with Sionna RT.

Sionna RT is not a dependency of the package, so run this in an environment of its own:

    pip install sionna-rt==2.2.0
    python benchmarks/trace_cities.py [CITY ...]

Without a GPU it needs LLVM, such as Debian's libllvm19, with the library's file named in
DRJIT_LIBLLVM_PATH. It prints how far the gains move with four times as many rays.

It traces at 3.5 GHz on a square of 300 m, with APs 8 m and UEs 1.5 m above the street. It sends
100,000 rays from each AP and follows four reflections. The direct path is the line of sight. Up to
31 other paths make the correlation, each with an independent random phase in each coherence block.
Four times as many rays move the median link by under 0.1 dB. Nine links in ten move by under
0.7 dB, except in hilly San Francisco, where that figure is 2.3 dB.
"""

import json
import sys
from pathlib import Path
from typing import Any

import mitsuba as mi
import numpy as np
from numpy.typing import NDArray
from sionna import rt

Array = NDArray[Any]

OUT = Path(__file__).parent.parent / "configs" / "cities"
FORMAT_VERSION = 1
# Each city's scene, the name of its ground, and the centre of the square that is used.
CITIES = {
    "etoile": ("etoile", "Plane", (180, 120)),
    "florence": ("florence", "ground", (0, 0)),
    "munich": ("munich", "ground", (0, 0)),
    "san-francisco": ("san_francisco", "Terrain", (100, 0)),
}
SIDE, FREQUENCY = 300.0, 3.5e9
NUM_APS, NUM_UES, AP_HEIGHT, UE_HEIGHT = 40, 120, 8.0, 1.5
RAYS, SCOUTING_RAYS, REFLECTIONS = 100_000, 1_000, 4
# A link keeps its strongest paths, down to this far under the strongest of all.
MAX_PATHS, PATH_RANGE_DB = 32, 30.0
# A gain of this is as strong as the noise, at 0.2 W and −94 dBm.
NOISE_DB = -117.0


def street_points(scene: Any, ground: str, centre: tuple[int, int], rng: Any, count: int) -> Array:
    """Points on open ground that are at least a metre from any building, (count, 3)."""
    flat = centre + rng.uniform(-SIDE / 2, SIDE / 2, (20 * count, 2))

    def height_of(surface: Any, points: Array) -> Array:
        sky = mi.Point3f(*points.T, np.full(len(points), 1000.0))
        return 1000 - surface.ray_intersect(mi.Ray3f(sky, mi.Vector3f(0, 0, -1))).t.numpy()

    terrain = mi.load_dict({"type": "scene", "ground": scene.objects[ground].mi_mesh})
    is_open = np.ones(len(flat), bool)
    for step in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)):
        is_open &= (
            abs(height_of(scene.mi_scene, flat + step) - height_of(terrain, flat + step)) < 0.01
        )
    return np.column_stack([flat, height_of(terrain, flat)])[is_open][:count]


def trace(scene: Any, aps: Array, ues: Array, rays: int) -> dict[str, Array]:
    """Each link's strongest paths, (APs, UEs, MAX_PATHS, ...), with the direct one first."""
    for name in [*scene.transmitters, *scene.receivers]:
        scene.remove(name)
    scene.add(source := rt.Transmitter("ap", [0, 0, 0]))
    for k, position in enumerate(ues):
        scene.add(rt.Receiver(f"ue{k}", position.tolist()))
    power, directions = (
        np.zeros((len(aps), len(ues), MAX_PATHS)),
        np.zeros((len(aps), len(ues), MAX_PATHS, 4)),
    )
    solver = rt.PathSolver()
    for m, position in enumerate(aps):
        source.position = position.tolist()
        paths = solver(
            scene,
            max_depth=REFLECTIONS,
            samples_per_src=rays,
            max_num_paths_per_src=200_000,
            refraction=False,
        )
        if not paths.valid.shape[-1]:
            continue
        gains = np.square([part.numpy() for part in paths.a], dtype=float).sum(0)[:, 0, 0, 0]
        is_direct = (paths.interactions.numpy()[:, :, 0] == 0).all(0) & (gains > 0)
        # Each end keeps the horizontal part of the unit vector towards its path.
        ends = [(paths.theta_t, paths.phi_t), (paths.theta_r, paths.phi_r)]
        angles = [(zenith.numpy()[:, 0], azimuth.numpy()[:, 0]) for zenith, azimuth in ends]
        vectors = np.stack(
            [np.sin(z) * part(a) for z, a in angles for part in (np.cos, np.sin)], -1
        )
        for k in range(len(ues)):
            kept = (gains[k] > gains[k].max() * 10 ** (-PATH_RANGE_DB / 10)) & ~is_direct[k]
            scattered = np.argsort(-gains[k] * kept)[: min(kept.sum(), MAX_PATHS - 1)]
            for first, chosen in ((0, np.flatnonzero(is_direct[k])[:1]), (1, scattered)):
                power[m, k, first : first + len(chosen)] = gains[k, chosen]
                directions[m, k, first : first + len(chosen)] = vectors[k, chosen]
    return {"power": power, "directions": directions}


def decibels_over_noise(links: dict[str, Array]) -> Array:
    """10 log10(1 + SNR) of each link, which differences far under the noise hardly move."""
    return 10 * np.log10(1 + links["power"].sum(-1) / 10 ** (NOISE_DB / 10))


def make_pool(city: str) -> None:
    """Trace one city, and write its pool."""
    name, ground, centre = CITIES[city]
    scene, rng = rt.load_scene(getattr(rt.scene, name)), np.random.default_rng(0)
    scene.frequency = FREQUENCY
    scene.tx_array = scene.rx_array = rt.PlanarArray(
        num_rows=1, num_cols=1, pattern="iso", polarization="V"
    )
    aps = street_points(scene, ground, centre, rng, 3 * NUM_APS // 2) + np.array([0, 0, AP_HEIGHT])
    ues = street_points(scene, ground, centre, rng, 2 * NUM_UES) + np.array([0, 0, UE_HEIGHT])
    # A quick pass leaves out closed courtyards, where nobody would put an AP or expect a signal.
    heard = decibels_over_noise(trace(scene, aps, ues, SCOUTING_RAYS)) > 3
    useful = np.flatnonzero(heard.sum(1) >= 10)[:NUM_APS]
    aps, ues = aps[useful], ues[heard[useful].sum(0) >= 2][:NUM_UES]
    assert (len(aps), len(ues)) == (NUM_APS, NUM_UES), (
        "too few sites have a signal: move the square"
    )

    links = trace(scene, aps, ues, RAYS)
    ours, more = (
        decibels_over_noise(links)[:4, :40],
        decibels_over_noise(trace(scene, aps[:4], ues[:40], 4 * RAYS)),
    )
    moved = abs(more - ours)[np.maximum(more, ours) > 3]
    settling: dict[str, Any] = {
        "links": len(moved),
        "median_db": np.median(moved),
        "ninetieth_percentile_db": np.percentile(moved, 90),
    }
    print(
        city,
        json.dumps({key: round(float(value), 3) for key, value in settling.items()}),
        flush=True,
    )

    with np.errstate(divide="ignore"):
        loss = np.where(links["power"] > 0, np.rint(-1000 * np.log10(links["power"])), 0)
    temporary = OUT / f".{city}.npz"
    np.savez_compressed(
        temporary,
        format_version=FORMAT_VERSION,
        ap_positions=aps.astype(np.float32),
        ue_positions=ues.astype(np.float32),
        loss=loss.astype(np.uint16),
        directions=np.rint(32767 * links["directions"]).astype(np.int16),
        settling=list(settling.values()),
    )
    temporary.replace(OUT / f"{city}.npz")


if __name__ == "__main__":
    for each in sys.argv[1:] or CITIES:
        make_pool(each)
