"""Table 1 and Figure 1 of Graham, Pinto and Egel (Journal of Business & Economic Statistics, 2016).

Usage: python wage_distribution.py [FIGURE.png]
"""

import sys

import numpy as np
from papers import HOUSEHOLDS, read, show

from ipt_models import att

men = read("nlsy79_wages.csv")
steps = " + ".join(f"I(afqt <= {edge})" for edge in np.arange(-2, 1, 0.25))
balance = f"C(yearborn) + afqt + I(afqt**2) + {steps}"
cents = [500, 750, 1000, 1250, 1500]
lines = ["Average log wage", *(f"Pr(wage <= ${wage / 100:.2f})" for wage in cents)]

# Each column's estimates, then its errors.
PUBLISHED = {
    "Black": ([6.749, 0.0801, 0.4505, 0.6590, 0.8020, 0.8896], [0.021, 0.0125, 0.0244, 0.0244,
    0.0198, 0.0153]), "Raw gap": ([-0.279, 0.0566, 0.2948, 0.2691, 0.2001, 0.1426], [0.026, 0.0135,
    0.0275, 0.0300, 0.0265, 0.0219]), "CEP": ([-0.1108, 0.0243, 0.1780, 0.0987, 0.0417, 0.0176],
    [0.0348, 0.0216, 0.0391, 0.0406, 0.0328, 0.0238]), "PSR": ([-0.1072, 0.0246, 0.1737, 0.0964,
    0.0386, 0.0129], [0.0303, 0.0193, 0.0355, 0.0358, 0.0288, 0.0203]), "AST": ([-0.1052, 0.0278,
    0.1757, 0.0903, 0.0348, 0.0109], [0.0298, 0.0187, 0.0350, 0.0353, 0.0284, 0.0202]),
}  # fmt: skip


def fit(method, terms):
    model = att("logwage ~ black", men, balance=terms, weights="weight", method=method)
    return model.fit(**HOUSEHOLDS)


def column(name, result, side="difference"):
    mean = result.t_test("black" if side == "difference" else "Intercept + black")
    table = result.cdf("wage", cents)
    ours = [(mean.effect.item(), mean.sd.item()), *table[[side, f"{side}_se"]].to_numpy()]
    theirs = zip(*PUBLISHED[name], strict=True)
    return [(name, *row) for row in zip(lines, ours, theirs, strict=True)]


unadjusted, tilted = fit("ipt", "1"), fit("ast", balance)
show(
    "Table 1: Black wages, and their gap from White wages",
    column("Black", unadjusted, "treated")
    + column("Raw gap", unadjusted)
    + column("CEP", fit("impute", balance))
    + column("PSR", fit("ipw", balance))
    + column("AST", tilted),
    "The published CEP errors are too large by 1371/1240, and its PSR and AST distributions were\n"
    "solved to a loose tolerance.",
)

figure = tilted.plot_distribution("afqt", smoothing=0.5)
figure.axes[0].set(title="AFQT of Black (treated) and White (control) men", xlabel="AFQT")
figure.savefig(path := sys.argv[1] if len(sys.argv) > 1 else "afqt_densities.png", dpi=150)
print(f"\nFigure 1 is in {path}")
