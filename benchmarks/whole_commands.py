"""The speed that a user feels: whole commands, from the first import to the closed file.

The Lee-Carter fit of French men is set against the centred textbook program in the same run, in effective
draws a second. The textbook is charged only for compiling and sampling. Then each command's phases are timed.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
from cases import lee_carter
from commands import french_men, run
from common import alone
from speed import run_textbook, summarised

import stanmort as sm
from stanmort._engine.diagnostics import MAX_RHAT

SEEDS = (1, 2, 3)


def phases(*arguments) -> str:
    script = Path(__file__).with_name("phases.py")
    ended = subprocess.run([sys.executable, script, *map(str, arguments)], capture_output=True, check=True)
    times = json.loads(ended.stdout.splitlines()[-1])
    return ", ".join(f"{name} {seconds:.2f}" for name, seconds in times.items() if seconds >= 0.005)


def converged_textbook():
    """The shortest run that passes our own limit on R-hat. It is not charged for those that fail."""
    for more in range(0, 2001, 250):
        result = alone(run_textbook, "lee_carter", 1, "centred", 1000, more, limit=3600)
        figures = f"{result.seconds:.1f} s, ESS {result.ess.min():.0f}, R-hat {result.rhat:.3f}"
        print(f"textbook, {1000 + more} draws: {figures}", flush=True)
        if result.rhat <= MAX_RHAT:
            return result
    sys.exit("The textbook program did not converge, so there is no ratio.")


def main(folder: Path, textbook: bool) -> None:
    saved, first = folder / "fit.nc", folder / "first.nc"
    fit = ["fit", "lee-carter", *french_men(), "-o", saved]
    seconds, rates = [], []
    for seed in SEEDS:
        cost = run(*fit, "--seed", seed)
        ours = summarised(lee_carter, sm.load(saved)._draws, 0, cost.seconds, np.nan)
        seconds.append(cost.seconds)
        rates.append(ours.ess.min() / cost.seconds)
        print(f"Seed {seed}: {cost.seconds:.2f} s, {cost.gb:.2f} GB, ESS {ours.ess.min():.0f}", flush=True)
    print(f"fit: {median(seconds):.2f} s, {median(rates):.0f} ESS/s\n  {phases(*fit, '--seed', 1)}")
    danish_women = ["example:denmark", "--sex", "female", "--ages", "50-98", "--seed", 1]
    others = {
        "lifetable": ["lifetable", saved, "-o", folder / "table.csv"],
        "report": ["report", saved, "-o", folder / "report.html"],
        "the README's fit": ["fit", "auto", *danish_women, "-o", first],
        "the README's forecast": [
            *["forecast", first, "--horizon", 20, "-o", folder / "rates.csv", "--plot", folder / "chart.png"]
        ],
    }
    for name, command in others.items():
        taken = median(run(*command).seconds for _ in SEEDS)
        print(f"{name}: {taken:.2f} s, {taken / median(seconds):.2f} of the fit's\n  {phases(*command)}")
    if textbook:
        theirs = converged_textbook()
        rate = theirs.ess.min() / theirs.seconds
        z = (theirs.mean - ours.mean) / np.sqrt(theirs.sd**2 / theirs.ess + ours.sd**2 / ours.ess)
        print(f"Ours is {median(rates) / rate:.0f} times its {rate:.1f} ESS/s.")
        print(f"The means differ by {np.sqrt(np.mean(z**2)):.2f} Monte Carlo errors, in root mean square.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-textbook", action="store_true", help="time only our own commands")
    with TemporaryDirectory() as scratch:
        main(Path(scratch), not parser.parse_args().no_textbook)
