import numpy as np
import pandas as pd
import pytest

import ipt_models as im
from ipt_models.simulation import Design, simulate
from ipt_models.simulation.__main__ import main
from ipt_models.simulation.published import STUDIES, rerun

NORMAL = Design(lambda random: random.normal(0.1, 1, 25), truth=0.0)


def test_figures_and_their_errors_on_a_known_law():
    row = simulate(NORMAL, {"mean": lambda x: (x.mean(), 0.2)}, reps=4000, seed=0).loc["mean"]
    known = {
        "bias": 0.1,
        "median_bias": 0.1,
        "sd": 0.2,
        "coverage": 0.921,
        "rmse": np.hypot(0.1, 0.2),
    }
    for name, value in known.items():
        assert abs(row[name] - value) < 3 * row[f"{name}_se"]
    expected = np.array([1, np.sqrt(np.pi / 2), np.sqrt(0.5)]) * 0.2 / np.sqrt(4000)
    np.testing.assert_allclose(row[["bias_se", "median_bias_se", "sd_se"]], expected, rtol=0.2)


def test_failures_are_counted_and_a_seed_fixes_everything():
    def fragile(x):
        if x[0] > 0.1:
            raise im.OverlapError("none")
        return x.mean(), 0.2

    serial, parallel = (
        simulate(NORMAL, {"f": fragile}, reps=200, seed=1, n_jobs=n) for n in (1, 2)
    )
    pd.testing.assert_frame_equal(serial, parallel, check_exact=True)
    assert 75 < serial.failures.item() < 125


def test_a_fault_in_the_call_is_raised():
    with pytest.raises(im.DataError, match="no column"):
        simulate(NORMAL, {"typo": lambda x: im.ipt("y ~ 1", {"x": x}, balance="x")}, reps=3)


@pytest.mark.parametrize("study", STUDIES)
def test_a_short_run_agrees_with_the_papers(study):
    table = rerun(study, reps=150, seed=0, n_jobs=2)
    if study == "ast":
        # These two contradict the paper's own asymptotic errors.
        table = table.drop([(3, "CEP", "sd"), (4, "CEP", "sd")])
    assert table.z.abs().max() < 3.5 and table.failures.sum() == 0


def test_the_command(capsys):
    main(["--study", "higher-order", "--reps", "10", "--jobs", "1"])
    assert "published" in capsys.readouterr().out
