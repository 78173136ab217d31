import re
import sys

import numpy as np
import pytest
from matplotlib import pyplot

import ipt_models as im

from ..support import make_data


def test_every_function_draws_every_plot(data, call):
    result = call(data, "x + z").fit()
    plots = [
        result.plot_balance,
        result.plot_weights,
        lambda ax: result.plot_distribution("x", ax=ax),
    ]
    for plot in [*plots, result.plot_overlap]:
        figure, ax = pyplot.subplots()
        assert plot(ax=ax) is figure
        assert ax.get_xlabel() and ax.get_legend().get_texts()


def test_the_love_plot_shows_the_table(data):
    result = im.att("y ~ d", data, balance="x + region").fit()
    [ax] = result.plot_balance("z").axes
    table = result.balance_table("z").loc["control"]
    names = [label.get_text().removesuffix(" †") for label in ax.get_yticklabels()]
    names = [re.sub(" = (.*)", r"[T.\1]", name) for name in names]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), table.std_diff_before[names])
    np.testing.assert_allclose(ax.lines[1].get_xdata(), table.std_diff_after[names])


@pytest.mark.parametrize("variable", ["x", "level"])
def test_the_distribution_moves_to_its_target(data, variable):
    [ax] = im.att("y ~ d", data, balance="x + C(level)").fit().plot_distribution(variable).axes
    means = {
        line.get_gid(): np.average(line.get_xdata(), weights=line.get_ydata()) for line in ax.lines
    }
    for bars in ax.containers:
        means[bars[0].get_gid()] = np.arange(3) @ bars.datavalues
    assert means["control, weighted"] == pytest.approx(means["target"], abs=0.02)
    assert means["control, unweighted"] < means["target"] - 0.05


def test_labels_are_not_read_as_mathematics(data):
    label = r"<b>R&D_50%</b> $\nothing$"
    figure = im.IPT(data.gappy, None, data.x.rename(label)).fit().plot_balance()
    figure.canvas.draw()
    assert figure.axes[0].get_yticklabels()[0].get_text().replace(r"\$", "$") == label


def test_without_matplotlib(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"ipt-models\[plot\]"):
        im.ipt("gappy ~ 1", data, balance="x").fit().plot_weights()


def test_the_love_plot_shows_a_reference_level_that_a_tolerance_does_not_hold():
    data = make_data(3000)
    data["place"] = np.where((data.d == 1) & (data.index % 3 == 0), 0, data.cluster % 20)
    result = im.att("y ~ d", data, balance="C(place)", tolerance=0.05).fit()
    share, reached = (data.place[data.d == 1] == 0).mean(), result.weights[data.d == 0]
    miss = (reached[data.place == 0].sum() - share) / np.sqrt(share * (1 - share))
    [ax] = result.plot_balance().axes
    [after] = [line for line in ax.lines if line.get_gid() == "control, weighted"]
    assert ax.get_yticklabels()[-1].get_text() == "place = 0 †"
    assert np.asarray(after.get_xdata())[-1] == pytest.approx(miss)
