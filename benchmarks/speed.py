"""A default fit against the same posterior written the textbook way and sampled by default NUTS.

The figure is the smallest bulk ESS over the case's identified quantities, per second of the whole fit.
Each contender runs alone in a fresh process, so that its peak memory is its own.
"""

import argparse
import time
from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np
import pandas as pd
from common import alone, data_folder, peak_memory_gb

from stanmort._engine.diagnostics import MAX_RHAT, rhat_and_ess
from stanmort._engine.stan.backend import available_cores
from stanmort._results.draws import pooled

CHAINS = 4


@dataclass(frozen=True)
class Result:
    mean: np.ndarray
    sd: np.ndarray
    ess: np.ndarray
    rhat: float
    divergences: int
    seconds: float
    gradients: float
    memory: float


def summarised(case, draws: dict, divergences: int, seconds: float, gradients: float) -> Result:
    memory, compared = peak_memory_gb(), case.comparable(draws)
    table = np.hstack([np.reshape(compared[name], (len(compared[name]), -1)) for name in sorted(compared)])
    rhat, ess = rhat_and_ess(table.T.reshape(table.shape[1], CHAINS, -1))
    return Result(table.mean(0), table.std(0), ess, np.nanmax(rhat), divergences, seconds, gradients, memory)


def run_ours(name: str, seed: int, method: str) -> Result:
    case = import_module(f"cases.{name}")
    fit = replace(case.model(), method=method).fit(case.data(data_folder()), seed=seed)
    verdict = fit.diagnostics
    return summarised(case, fit._draws, verdict.divergences, verdict.seconds, verdict.gradients or np.nan)


def run_textbook(name: str, seed: int, form: str, iterations: int, more_draws: int = 0) -> Result:
    import stanli

    case = import_module(f"cases.{name}")
    source, stan_data, start = case.textbook(case.data(data_folder()))[form]
    started = time.perf_counter()
    model = stanli.Model(stan_code=source, data=stan_data)
    fit = model.sample(
        chains=CHAINS,
        seed=seed,
        warmup=iterations,
        samples=iterations + more_draws,
        save_warmup=True,
        inits=None if start is None else model.unconstrain(start),
        parallel_chains=min(CHAINS, available_cores()),
        refresh=0,
    )
    seconds = time.perf_counter() - started
    draws = pooled({variable: fit.draws(variable)[:, iterations:] for variable in fit.variables})
    divergences = int(fit["divergent__"].reshape(CHAINS, -1)[:, iterations:].sum())
    return summarised(case, draws, divergences, seconds, fit["n_leapfrog__"].sum())


def row(result: Result, ours: Result) -> dict:
    ess, converged = np.nanmin(result.ess), result.rhat <= MAX_RHAT
    with np.errstate(invalid="ignore"):
        z = (result.mean - ours.mean) / np.sqrt(result.sd**2 / result.ess + ours.sd**2 / ours.ess)
        sd_ratio = np.nanmedian(result.sd / ours.sd)
    return {
        "seconds": result.seconds,
        "ESS": ess,
        "R-hat": result.rhat,
        "divergences": result.divergences,
        "ESS/s": ess / result.seconds,
        # The ESS of chains that disagree means nothing.
        "ours/this": np.nanmin(ours.ess) / ours.seconds / (ess / result.seconds) if converged else np.nan,
        "ESS/gradient": ess / result.gradients,
        "core us/gradient": 1e6 * result.seconds * min(CHAINS, available_cores()) / result.gradients,
        "GB": result.memory,
        "rms z": np.sqrt(np.nanmean(z**2)),
        "max z": np.nanmax(np.abs(z)),
        "sd ratio": sd_ratio,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", help="a module of benchmarks/cases, such as lee_carter")
    parser.add_argument("--forms", nargs="*", help="textbook forms to run (default: all)")
    parser.add_argument(
        "--methods", nargs="*", default=[], help="other methods of ours, such as kalman-gibbs"
    )
    parser.add_argument("--iterations", type=int, default=1000, help="textbook warm-up, and draws")
    parser.add_argument(
        "--limit", type=float, default=3600, help="seconds after which a contender is stopped"
    )
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    case = import_module(f"cases.{args.case}")
    forms = list(case.textbook(case.data(data_folder()))) if args.forms is None else args.forms
    contenders = {method: (run_ours, method) for method in ["nuts", *args.methods]}
    contenders |= {f"textbook, {form}": (run_textbook, form, args.iterations) for form in forms}
    results = {}
    for label, (function, *arguments) in contenders.items():
        if result := alone(function, args.case, args.seed, *arguments, limit=args.limit):
            results[label] = result
        else:
            print(f"{label}: stopped after {args.limit:.0f} s.")
    table = pd.DataFrame({label: row(result, results["nuts"]) for label, result in results.items()})
    print(table.to_string(float_format="{:.4g}".format))
    print("z is the difference from our posterior means, in Monte Carlo standard errors.")


if __name__ == "__main__":
    main()
