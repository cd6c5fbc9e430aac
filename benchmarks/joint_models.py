"""The joint models at their papers' sizes, as whole commands, in units of a Lee-Carter fit.

python benchmarks/joint_models.py FRATNP USA bavaria     # those rows
python benchmarks/joint_models.py countries              # multi-population on every country's two sexes
python benchmarks/joint_models.py all

The exit status is 1 if a fit does not converge, or misses its target.
"""

import argparse
import sys
import time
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


def gradients(folder):
    """The CPU time of the sampled program's gradient, on 9 and on 90 districts under one rule for the cells.

    Ten programs of 9 in turn are proportional growth by construction, and are as far out of the cache as 90.
    """
    cases = {}
    for count in (9, 90):
        rows, pairs = neighbourhood("bavaria-districts", count)
        rows.to_csv(folder / "data.csv", index=False)
        plain = sm.MultiPopulation(adjacency=pairs)._problem(sm.read(folder / "data.csv", sex="female"))
        chains = Chains(rough_modes(plain.recast(plain))[0], Control(chains=1), np.random.default_rng(1))
        programs = [Density(*chains.program()) for _ in range(90 // count)]
        cases[f"{count} districts"] = programs[:1]
        if count == 9:
            cases["ten programs of 9 in turn"] = programs
    times = {name: [] for name in cases}
    for _ in range(15):
        for name, programs in cases.items():
            point, started = np.full(programs[0].size, 0.01), time.process_time()
            for program in 50 * programs:
                program(point)
            times[name].append((time.process_time() - started) / 50)
    costs = {name: np.median(each) for name, each in times.items()}
    for name, cost in costs.items():
        print(f"{name}: {1000 * cost:.2f} ms, {cost / costs['9 districts']:.1f} times", flush=True)
    return costs["90 districts"] < 15 * costs["9 districts"]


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
