"""The effect of National Supported Work training on 1978 earnings, with and without its experiment.

The data are Dehejia and Wahba's (1999) sample of LaLonde (1986), from the package `causaldata`.
"""

import causaldata
import pandas as pd

from ipt_models import OverlapError, ate, att, compare

experiment = causaldata.nsw_mixtape.load_pandas().data
survey = causaldata.cps_mixtape.load_pandas().data
mixed = pd.concat([experiment[experiment.treat == 1], survey])
balance = "age + I(age**2) + educ + black + hisp + marr + nodegree + re74 + re75"

fits = {
    "Experiment": att("re78 ~ treat", experiment, balance="1").fit(),
    "CPS, raw": att("re78 ~ treat", mixed, balance="1").fit(),
}
for method in ("ipt", "ast", "ipw", "aipw"):
    fits[f"CPS, {method.upper()}"] = att(
        "re78 ~ treat", mixed, balance=balance, method=method
    ).fit()
print(compare(fits, digits=0))

print("\nThe trainees cannot stand in for the whole CPS population:")
try:
    ate("re78 ~ treat", mixed, balance=balance).fit()
except OverlapError as error:
    print(error)
