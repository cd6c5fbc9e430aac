"""The joint models at their papers' sizes, as whole commands, in units of a Lee-Carter fit.

python benchmarks/joint_models.py FRATNP USA bavaria     # those rows
python benchmarks/joint_models.py countries              # multi-population on every country's two sexes
python benchmarks/joint_models.py all

The exit status is 1 if a fit does not converge, or misses its target.
"""

import argparse
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from commands import run, unit
from common import data_folder
from scaling import COUNTRIES

import stanmort as sm
from stanmort._engine.chains import Chains
from stanmort._engine.control import Control
from stanmort._engine.geometry.approximation import rough_modes
from stanmort._engine.stan.embedded import Density

MOST_GB = 4


def fitted(label, units, folder, *arguments):
    cost = run("fit", *arguments, "--seed", 1, "-o", folder / "fit.nc")
    met = cost.status == 0 and cost.seconds <= units * unit().seconds and cost.gb <= MOST_GB
    print(f"{label}: {cost}; {'within' if met else 'MISSED'} {units} units", flush=True)
    print("  " + str(sm.load(folder / "fit.nc").diagnostics).replace("\n", "\n  "), flush=True)
    return met


def sexes(code, folder):
    """1961-2010, or else the latest 50 years or all there are."""
    path = data_folder() / "hmd" / code
    years = sm.read(path, sex="male", ages=(0, 99)).years
    first, last = (1961, 2010) if years[0] <= 1961 and years[-1] >= 2010 else years[-50:][[0, -1]]
    cells = ["--sex", "female,male", "--ages", "0-99", "--years", f"{first}-{last}"]
    return fitted(f"{code}, {first}-{last}", 25, folder, "multi-population", path, *cells)


def neighbourhood(source, count):
    """The rows and borders of the first area, its neighbours, theirs and so on. All, without a `count`."""
    rows, pairs = (
        pd.read_csv(data_folder() / "regions" / source / f"{x}.csv") for x in ("data", "neighbours")
    )
    areas = [rows["population"][0]] if count else list(rows["population"].unique())
    for area in areas:
        near = [*pairs["to"][pairs["from"] == area], *pairs["from"][pairs["to"] == area]]
        areas += [each for each in near if each not in areas]
    return rows[rows["population"].isin(areas[:count])], pairs[pairs.isin(areas[:count]).all(axis=1)]


def regions(source, count, folder):
    paths = folder / "data.csv", folder / "neighbours.csv"
    for table, path in zip(neighbourhood(source, count), paths, strict=True):
        table.to_csv(path, index=False)
    return fitted(
        source, 60, folder, "multi-population", paths[0], "--sex", "female", "--adjacency", paths[1]
    )


def twenty(model, folder):
    paths = [data_folder() / "hmd" / code for code in COUNTRIES]
    cells = ["--sex", "female,male", "--ages", "0-99", "--years", "1961-2010"]
    return fitted(f"{model}, 20 x 100 x 50", 150, folder, model, *paths, *cells)


def sampled_program(model, data):
    """About the first start's mode, and under one rule for the cells."""
    plain = model._problem(data)
    mode = rough_modes(replace(plain.recast(plain), other_starts=()))[0]
    return Chains(mode, Control(chains=1), np.random.default_rng(1)).program()


def growth(label, small, large):
    """The CPU time of the gradient of two programs, the second with ten times the cells.

    Ten small ones in turn are proportional growth by construction, and are as far out of the cache.
    """
    ten = [Density(*small) for _ in range(10)]
    cases = {"small": ten[:1], "ten small in turn": ten, "large": [Density(*large)]}
    times = {name: [] for name in cases}
    for _ in range(15):
        for name, programs in cases.items():
            point, started = np.full(programs[0].size, 0.01), time.process_time()
            for program in 50 * programs:
                program(point)
            times[name].append((time.process_time() - started) / 50)
    costs = {name: np.median(each) for name, each in times.items()}
    for name, cost in costs.items():
        print(f"{label}, {name}: {1000 * cost:.2f} ms, {cost / costs['small']:.1f} times", flush=True)
    return costs["large"] < 15 * costs["small"]


def gradients(folder):
    districts, sexes = [], []
    for count in (9, 90):
        rows, pairs = neighbourhood("bavaria-districts", count)
        rows.to_csv(folder / "data.csv", index=False)
        data = sm.read(folder / "data.csv", sex="female")
        districts.append(sampled_program(sm.MultiPopulation(adjacency=pairs), data))
    for codes in (COUNTRIES[:1], COUNTRIES):
        paths = [data_folder() / "hmd" / code for code in codes]
        data = sm.read(paths, sex="female,male", ages=(0, 99), years=(1961, 2010))
        sexes.append(sampled_program(sm.MultiPopulation(), data))
    return all([growth("9 and 90 districts", *districts), growth("2 and 20 x 100 x 50", *sexes)])


def main() -> int:
    codes = sorted(path.name for path in data_folder().glob("hmd/*"))
    rows = {code: partial(sexes, code) for code in codes}
    rows["bavaria"] = partial(regions, "bavaria-districts", 47)
    rows["states"] = partial(regions, "usa-states", None)
    rows["gradients"] = gradients
    rows |= {model: partial(twenty, model) for model in ("common-age-effect", "correlated-apc")}
    groups = {"countries": codes, "all": list(rows)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="+", choices=[*rows, *groups])
    met = []
    for name in (name for asked in parser.parse_args().rows for name in groups.get(asked, [asked])):
        with TemporaryDirectory() as folder:
            met.append(rows[name](Path(folder)))
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
