"""Published and peer results: each coefficient with its standard error."""

from functools import partial
from typing import Any, NamedTuple

import pytest

from ipt_models import aipw, ate, att, ipt, ipw, wate

from .datasets import AFQT_TERMS, CPS_TERMS, EARLY_TEST_TERMS, HOUSEHOLDS, NHEFS_TERMS, load


class Case(NamedTuple):
    data: str
    model: Any
    fit: dict
    expected: dict
    abs: float = 0
    rel: float = 0


CASES = {
    # Graham, Pinto and Egel (2012), Review of Economic Studies 79(3), Table 3
    "gap-ipt": Case(
        "nlsy79_earlytest",
        partial(
            ipt,
            "logwage ~ yearborn + black + earlytest",
            balance=EARLY_TEST_TERMS,
            weights="weight",
        ),
        HOUSEHOLDS,
        {"yearborn": (-0.0537, 0.0162), "black": (-0.1837, 0.0356), "earlytest": (0.1112, 0.0296)},
        abs=0.0001,
    ),
    "gap-ipw": Case(
        "nlsy79_earlytest",
        partial(
            ipw,
            "logwage ~ yearborn + black + earlytest",
            balance=EARLY_TEST_TERMS,
            weights="weight",
        ),
        HOUSEHOLDS,
        {"yearborn": (-0.097, 0.0303), "black": (-0.2136, 0.0795), "earlytest": (0.1221, 0.0362)},
        abs=0.0001,
    ),
    "gap-aipw-rrz": Case(
        "nlsy79_earlytest",
        partial(
            aipw,
            "logwage ~ yearborn + black + earlytest",
            balance=EARLY_TEST_TERMS,
            weights="weight",
            variant="rrz",
        ),
        HOUSEHOLDS | {"variance": "fixed_projection"},
        {"yearborn": (-0.0533, 0.0165), "black": (-0.1834, 0.0419), "earlytest": (0.105, 0.0358)},
        abs=0.0001,
    ),
    # Graham, Pinto and Egel (2012), Review of Economic Studies 79(3), Table 3 (which prints 0.157
    # for the error on black)
    "gap-aipw-newey": Case(
        "nlsy79_earlytest",
        partial(
            aipw,
            "logwage ~ yearborn + black + earlytest",
            balance=EARLY_TEST_TERMS,
            weights="weight",
            variant="newey",
        ),
        HOUSEHOLDS | {"variance": "fixed_projection"},
        {"yearborn": (-0.0339, 0.0541), "black": (-0.0745, 0.1568), "earlytest": (0.0951, 0.0361)},
        abs=0.0001,
    ),
    # Graham, Pinto and Egel (2012), Review of Economic Studies 79(3), Table 3
    "gap-aipw-hiw": Case(
        "nlsy79_earlytest",
        partial(
            aipw,
            "logwage ~ yearborn + black + earlytest",
            balance=EARLY_TEST_TERMS,
            weights="weight",
            variant="hiw",
        ),
        HOUSEHOLDS | {"variance": "fixed_projection"},
        {"yearborn": (-0.0535, 0.0166), "black": (-0.1871, 0.0392), "earlytest": (0.1072, 0.0346)},
        abs=0.0001,
    ),
    "gap-aipw-ctd": Case(
        "nlsy79_earlytest",
        partial(
            aipw,
            "logwage ~ yearborn + black + earlytest",
            balance=EARLY_TEST_TERMS,
            weights="weight",
            variant="ctd",
        ),
        HOUSEHOLDS | {"variance": "fixed_projection"},
        {"yearborn": (-0.0543, 0.0167), "black": (-0.1837, 0.039), "earlytest": (0.1144, 0.0344)},
        abs=0.0001,
    ),
    # Model-computed from the papers' equations, with complex-step Jacobians
    "gap-aipw-rrz-stacked": Case(
        "nlsy79_earlytest",
        partial(
            aipw,
            "logwage ~ yearborn + black + earlytest",
            balance=EARLY_TEST_TERMS,
            weights="weight",
            variant="rrz",
        ),
        HOUSEHOLDS,
        {
            "yearborn": (-0.05326, 0.01652),
            "black": (-0.1834, 0.04134),
            "earlytest": (0.10499, 0.03535),
        },
        abs=1e-05,
    ),
    # Graham, Pinto and Egel (2012), web appendix, Table 12, column 4
    "gap-ipt-both-tests": Case(
        "nlsy79_earlytest",
        partial(
            ipt,
            "logwage ~ yearborn + black + afqt + earlytest",
            balance=EARLY_TEST_TERMS,
            weights="weight",
        ),
        HOUSEHOLDS,
        {
            "yearborn": (-0.0443, 0.0147),
            "black": (-0.1132, 0.0293),
            "afqt": (0.1866, 0.0284),
            "earlytest": (-0.0332, 0.0374),
        },
        abs=0.0001,
    ),
    # Model-computed from the papers' equations, with complex-step Jacobians
    "card-ipt": Case(
        "card",
        partial(
            ipt,
            "lwage ~ age + black + IQ",
            balance="black*(lwage + educ) + age + south + smsa",
            weights="weight",
        ),
        {},
        {
            "Intercept": (4.451407, 0.112856),
            "age": (0.047951, 0.003013),
            "black": (-0.200891, 0.027103),
            "IQ": (0.005206, 0.000699),
        },
        abs=1e-06,
    ),
    # Graham, Pinto and Egel (2016), Journal of Business & Economic Statistics 34(2), Table 1
    "blackwhite-ast": Case(
        "nlsy79_wages",
        partial(att, "logwage ~ black", balance=AFQT_TERMS, weights="weight", method="ast"),
        HOUSEHOLDS,
        {"black": (-0.1052, 0.0298)},
        abs=0.0001,
    ),
    "blackwhite-psr": Case(
        "nlsy79_wages",
        partial(att, "logwage ~ black", balance=AFQT_TERMS, weights="weight", method="ipw"),
        HOUSEHOLDS,
        {"black": (-0.1072, 0.0303)},
        abs=0.0001,
    ),
    # Graham, Pinto and Egel (2016), Journal of Business & Economic Statistics 34(2), Table 1, its
    # error times 1240/1371
    "blackwhite-cep": Case(
        "nlsy79_wages",
        partial(att, "logwage ~ black", balance=AFQT_TERMS, weights="weight", method="impute"),
        HOUSEHOLDS,
        {"black": (-0.1108, 0.0315)},
        abs=0.0001,
    ),
    # Model-computed from the papers' equations, with complex-step Jacobians
    "blackwhite-ast-cdf": Case(
        "nlsy79_wages",
        partial(att, "I(wage <= 750) ~ black", balance=AFQT_TERMS, weights="weight", method="ast"),
        HOUSEHOLDS,
        {"black": (0.17861, 0.03493)},
        abs=1e-05,
    ),
    # Stata teffects, as recorded in statsmodels' test suite
    "stata-ra": Case(
        "cattaneo",
        partial(
            ate,
            "bweight ~ mbsmoke_",
            balance="prenatal1_ + mmarried_ + mage + fbaby_",
            method="impute",
        ),
        {},
        {
            "mbsmoke_": (-239.63921146434, 23.82402100183),
            "Intercept": (3403.2422719355, 9.5252071796205),
        },
        rel=1e-05,
    ),
    "stata-ipw": Case(
        "cattaneo",
        partial(
            ate,
            "bweight ~ mbsmoke_",
            balance="mmarried_ + mage + mage2 + fbaby_ + medu",
            method="ipw",
            link="probit",
        ),
        {},
        {
            "mbsmoke_": (-230.68863779526, 25.815243801554),
            "Intercept": (3403.4627086846, 9.5713688979534),
        },
        rel=1e-05,
    ),
    "stata-aipw": Case(
        "cattaneo",
        partial(
            ate,
            "bweight ~ mbsmoke_",
            balance="prenatal1_ + mmarried_ + mage + fbaby_",
            propensity="mmarried_ + mage + mage2 + fbaby_ + medu",
            method="aipw",
            link="probit",
        ),
        {},
        {
            "mbsmoke_": (-230.98920111258, 26.210564625435),
            "Intercept": (3403.3552531738, 9.5684720516903),
        },
        rel=1e-05,
    ),
    "stata-ipwra": Case(
        "cattaneo",
        partial(
            ate,
            "bweight ~ mbsmoke_",
            balance="prenatal1_ + mmarried_ + mage + fbaby_",
            propensity="mmarried_ + mage + mage2 + fbaby_ + medu",
            method="aipw",
            variant="hiw",
            link="probit",
        ),
        {},
        {
            "mbsmoke_": (-229.96707793513, 26.626675723594),
            "Intercept": (3403.3356393074, 9.57125961016),
        },
        rel=1e-05,
    ),
    # R WeightIt 1.4.0, weightit() then glm_weightit()
    "cps-att-ipt": Case(
        "nsw_cps",
        partial(att, "re78 ~ treat", balance=CPS_TERMS),
        {},
        {"Intercept": (5073.65714, 418.122704), "treat": (1275.48636, 697.383994)},
        rel=0.0001,
    ),
    "cps-att-ipw": Case(
        "nsw_cps",
        partial(att, "re78 ~ treat", balance=CPS_TERMS, method="ipw"),
        {},
        {"Intercept": (5033.98754, 433.48382), "treat": (1315.15596, 702.432627)},
        rel=0.0001,
    ),
    "nhefs-ate": Case(
        "nhefs",
        partial(ate, "wt82_71 ~ qsmk", balance=NHEFS_TERMS),
        {},
        {"Intercept": (1.78734893, 0.217160213), "qsmk": (3.33036378, 0.488766905)},
        rel=0.0001,
    ),
    "nhefs-ate-probit": Case(
        "nhefs",
        partial(ate, "wt82_71 ~ qsmk", balance=NHEFS_TERMS, link="probit"),
        {},
        {"Intercept": (1.78670525, 0.21707535), "qsmk": (3.32080709, 0.488073714)},
        rel=0.0001,
    ),
    "nhefs-odds-ratio": Case(
        "nhefs",
        partial(ate, "death ~ qsmk", balance=NHEFS_TERMS, family="binomial"),
        {},
        {"Intercept": (-1.4996657926, 0.0756671867), "qsmk": (0.0923806538, 0.1276863623)},
        rel=0.0001,
    ),
    "nhefs-overlap": Case(
        "nhefs",
        partial(wate, "wt82_71 ~ qsmk", balance=NHEFS_TERMS, target="overlap", method="ipw"),
        {},
        {"Intercept": (1.45656375, 0.2370962), "qsmk": (3.3571494, 0.463916207)},
        rel=0.0001,
    ),
    "nhefs-three-arms": Case(
        "nhefs",
        partial(ate, "wt82_71 ~ exercise", balance=NHEFS_TERMS),
        {},
        {
            "Intercept": (2.7398462995, 0.432067453),
            "exercise[T.1]": (-0.0916089591, 0.517425005),
            "exercise[T.2]": (0.0908368404, 0.543137164),
        },
        rel=0.0001,
    ),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_matches_reference(case):
    result = case.model(load(case.data)).fit(**case.fit)
    for name, pair in case.expected.items():
        found = (result.params[name], result.bse[name])
        assert found == pytest.approx(pair, abs=case.abs, rel=case.rel)
