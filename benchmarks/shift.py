"""How far the changed line moves an estimate on real data: DoubleMLIRM with 200-tree forests.

Each cross-bagged estimate is set against the mean of five-fold estimates over --seeds seeds. All
distances are in the median standard error of those fits, and in brackets is the Monte Carlo error.
Stock forests grow their trees through the same kernel. --sipp adds the 401(k) data. The estimates
serve to compare methods only, and ignore each study's clusters and design.
"""

import causaldata
import doubleml
import numpy as np
import pandas as pd
from workloads import command_line, forests, header, irm, nhefs, quick, row

from crossbag import CrossBag

#: A dataset of ``causaldata``, with its outcome, its treatment and its controls.
STUDIES = {
    "nsw_mixtape": "re78 treat age educ black hisp marr nodegree re74 re75",
    "social_insure": "takeup_survey intensive age agpop ricearea_2010 disaster_prob male literacy",
    "thornton_hiv": "got any distvct age hiv2004",
    "close_college": "lwage nearc4 black smsa south married exper",
    "black_politicians": "responded leg_black treat_out totalpop medianhhincom blackpercent south",
}
SIPP = "net_tfa e401 age inc educ fsize marr twoearn db pira hown"


def as_data(frame, columns):
    y, d, *_ = names = columns.split()
    return doubleml.DoubleMLData(frame[names].dropna().astype(float), y, d)


def datasets(sipp):
    for name, columns in STUDIES.items():
        yield name, as_data(getattr(causaldata, name).load_pandas().data, columns)
    yield "nhefs", nhefs()
    if sipp:
        yield "401(k)", as_data(pd.read_stata(sipp), SIPP)


def on_folds(data, learners, seed):
    np.random.seed(seed)
    model = doubleml.DoubleMLIRM(data, *(quick(each, seed) for each in learners)).fit()
    return model.coef[0], model.se[0]


def main():
    args = command_line(__doc__, seeds=(int, 30), sipp=(str, None))
    learners, n_seeds = (forests(5), 2) if args.quick else (forests(200), args.seeds)
    chosen = [item for item in datasets(args.sipp) if args.match.search(item[0])]
    names = (f"{what}, rho={rho}" for rho in (0.5, 0.8) for what in ("shift", "SE"))
    header("data", "rows", "seed SD of folds", *names)
    for name, data in sorted(chosen, key=lambda item: item[1].n_obs)[: 2 if args.quick else None]:
        estimates, ses = np.transpose([on_folds(data, learners, seed) for seed in range(n_seeds)])
        unit, spread, cells = np.median(ses), estimates.std(ddof=1), []
        for rho in (0.5, 0.8):
            settings = CrossBag(rho=rho, n_bags=16) if args.quick else CrossBag(rho=rho)
            report = irm(data, learners, 0, settings)
            shift = (report.estimate[0] - estimates.mean()) / unit
            error = np.hypot(report.seed_se[0], spread / np.sqrt(n_seeds)) / unit
            cells += f"{shift:+.2f} ({error:.2f})", f"{report.standard_error[0] / unit:.2f}"
        row(name, f"{data.n_obs:,}", f"{spread / unit:.2f}", *cells)


if __name__ == "__main__":
    main()
