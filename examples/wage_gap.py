"""Tables 3, 5 and 6 of Graham, Pinto and Egel, NBER Working Paper 13981."""

from papers import HOUSEHOLDS, read, show

from ipt_models import aipw, ipt, ipw

men = read("nlsy79_earlytest.csv")
tested = men.dropna(subset="earlytest")
balance = (
    "C(yearborn)*black"
    " + (C(yearborn) + black)*(afqt + logwage + afqt:logwage + I(afqt**2) + I(logwage**2))"
)


def column(name, published, function=ipt, data=men, variance="stacked", **options):
    """The regressors are the keys of `published`. With no gaps, the fit is least squares."""
    formula = "logwage ~ " + " + ".join(published)
    model = function(formula, data, balance=balance, weights="weight", **options)
    # The paper's least squares columns alone have the usual small-sample factor.
    reweighted = "earlytest" in published and data is men
    errors = HOUSEHOLDS if reweighted else HOUSEHOLDS | {"cov_kwds": {"groups": "household"}}
    result = model.fit(variance=variance, **errors)
    return [(name, x, (result.params[x], result.bse[x]), published[x]) for x in published]


def early(yearborn, black, earlytest):
    return {"yearborn": yearborn, "black": black, "earlytest": earlytest}


raw = {"yearborn": (-0.0458, 0.0151), "black": (-0.2776, 0.0261)}
given_afqt = {"yearborn": (-0.0466, 0.0147), "black": (-0.1079, 0.0284), "afqt": (0.1645, 0.0146)}
complete_raw = {"yearborn": (-0.0947, 0.0464), "black": (-0.2708, 0.0833)}
complete = early((-0.0940, 0.0470), (-0.1606, 0.0900), (0.1011, 0.0539))
tilted = early((-0.0537, 0.0162), (-0.1837, 0.0356), (0.1112, 0.0296))
weighted = early((-0.0968, 0.0302), (-0.2126, 0.0791), (0.1220, 0.0362))
augmented = {
    "rrz": early((-0.0533, 0.0165), (-0.1836, 0.0418), (0.1049, 0.0358)),
    "newey": early((-0.0353, 0.0528), (-0.0797, 0.1518), (0.0956, 0.0360)),
    "hiw": early((-0.0535, 0.0166), (-0.1871, 0.0392), (0.1072, 0.0346)),
    "ctd": early((-0.0543, 0.0167), (-0.1837, 0.0390), (0.1144, 0.0344)),
}
both_tests = early((-0.0443, 0.0147), (-0.1132, 0.0293), (-0.0332, 0.0374))
both_tests["afqt"] = (0.1866, 0.0284)

least_squares = column("(1) OLS", raw) + column("(2) OLS", given_afqt)
show(
    "Table 3: all men, and those with an early test score",
    least_squares
    + column("(3) Complete cases", complete_raw, data=tested)
    + column("(4) Complete cases", complete, data=tested),
)

rows = column("(1) Complete cases", complete, data=tested)
rows += column("(2) IPT", tilted) + column("(3) IPW", weighted, ipw)
for number, (variant, published) in enumerate(augmented.items(), 4):
    name = f"({number}) AIPW, {variant}"
    rows += column(name, published, aipw, variance="fixed_projection", variant=variant)
show(
    "Table 5: the wage gap given the early test score",
    rows,
    "The working paper's IPW and AIPW columns are slightly off. Ours match the journal version\n"
    "(Review of Economic Studies, 2012, Table 3).",
)

model = ipt("logwage ~ yearborn + black + earlytest", men, balance=balance, weights="weight")
corrected = model.fit("small_sample", {"groups": "household"})
print("\nTable 5, column (2), with errors that allow for 26 terms and only 144 complete rows")
print(f"{'':12}{'estimate':>10}{'published':>11}{'small_sample':>14}{'df':>7}")
for name, (_, published) in tilted.items():
    print(
        f"{name:12}{corrected.params[name]:10.4f}{published:11.4f}{corrected.bse[name]:14.4f}"
        f"{corrected.df_params[name]:7.1f}"
    )

show(
    "Table 6: a synopsis", least_squares + column("(3) IPT", tilted) + column("(4) IPT", both_tests)
)
