"""How often 95% intervals cover the truth, by covariance type, on the same draws."""

import argparse
import warnings

import numpy as np
from interval_designs import DESIGNS

import ipt_models as im

KINDS = ("HC0", "HC3", "small_sample")


def one_draw(design, random):
    """The estimate's error, and each kind's half-width."""
    model, name, truth, cov_kwds = design(random)
    fits = [
        model.fit("cluster", cov_kwds, use_t=True)
        if cov_kwds and kind == "HC0"
        else model.fit(kind, cov_kwds)
        for kind in KINDS
    ]
    return [
        abs(fits[0].params[name] - truth),
        *(fit.conf_int().loc[name].diff()[1] / 2 for fit in fits),
    ]


def study(design, draws):
    random, found = np.random.default_rng(2026), []
    for _ in range(draws):
        try:
            found.append(one_draw(design, random))
        except (im.OverlapError, im.ConvergenceError):
            continue
    errors, *widths = np.transpose(found)
    coverage = "".join(f"{100 * np.mean(errors < each):14.1f}" for each in widths)
    width = np.median(widths[-1]) / np.quantile(errors, 0.95)
    print(f"{design.__name__:18}{len(found):7}{coverage}{width:7.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=4000)
    parser.add_argument("--only", choices=[each.__name__ for each in DESIGNS], action="append")
    given = parser.parse_args()
    warnings.simplefilter("ignore", im.InferenceWarning)
    print(f"{'design':18}{'solved':>7}{''.join(f'{kind:>14}' for kind in KINDS)}{'width':>7}")
    for design in DESIGNS:
        if design.__name__ in (given.only or [design.__name__]):
            study(design, given.draws)
