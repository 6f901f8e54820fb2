"""The ages that can be quoted: one without a delay, the chance of a delay, and a lower limit."""

import numpy as np
import pytest

import wdjax
from tests.paper import paper
from wdjax import Companion, Star
from wdjax._cli.main import main
from wdjax._results.formatting import lower_limit, rounded

pytestmark = pytest.mark.slow

MODEL = paper(merger_fraction=0.3)
MASSIVE = Star((16000, 200), (8.6, 0.03))
LIGHT = Star((12000, 200), (7.95, 0.04))


def undelayed(row):
    return [row[f"undelayed_age_{part}"] for part in ("median", "err_low", "err_high")]


def test_a_summary_has_them_from_the_draws():
    result = wdjax.fit(MASSIVE, MODEL, "grid")
    ages, delays = (result.posterior[name].values for name in ("total_age", "delay"))
    (row,) = wdjax.summary(result, (2.5, 97.5))
    low, median, high = np.percentile(ages[delays == 0], [2.5, 50, 97.5])
    assert undelayed(row) == pytest.approx([median, median - low, high - median])
    assert row["total_age_lower_limit"] == pytest.approx(np.percentile(ages, 5))
    assert row["p_delayed"] == pytest.approx((delays > 0).mean())
    assert (
        row.table["undelayed_age_median"].unit == row.table["total_age_lower_limit"].unit == "Gyr"
    )


def test_the_undelayed_age_is_that_of_a_model_with_no_delays():
    (quiet,) = wdjax.summary(wdjax.fit(MASSIVE, paper(), "grid"))
    assert quiet["undelayed_age_median"] == quiet["total_age_median"]
    (row,) = wdjax.fit_catalog([MASSIVE], MODEL, "grid", progress=False)
    assert undelayed(row) == pytest.approx(undelayed(quiet), abs=0.1 * quiet["total_age_err_low"])


def test_a_system_is_undelayed_if_all_its_members_are():
    table = {"pair": [1, 1], "teff": [16000, 17000], "teff_err": [200] * 2}
    table |= {"logg": [8.6, 8.5], "logg_err": [0.03] * 2}
    result = wdjax.fit_coeval([*wdjax.read_stars(table), Companion()], MODEL, method="grid")
    is_quiet = (result.posterior["delay"] == 0).all("star").values
    median = np.median(result.posterior["total_age"].values[is_quiet])
    systems = wdjax.fit_coeval_catalog(table, "pair", MODEL, method="grid", progress=False)
    for row in (wdjax.summary(result)[0], wdjax.summary(result, members=True)[2], systems[0]):
        assert row["undelayed_age_median"] == pytest.approx(median, rel=0.01)
        assert row["p_delayed"] == pytest.approx(1 - is_quiet.mean(), abs=0.01)


def test_the_printout_leads_with_what_can_be_quoted(capsys):
    def first_lines(star):
        values = f"--teff {star.teff[0]} {star.teff[1]} --logg {star.logg[0]} {star.logg[1]}"
        assert (
            main(f"fit {values} --preset Kiman_2022 --merger-fraction 0.3 --method grid".split())
            == 0
        )
        return capsys.readouterr().out.splitlines(), wdjax.summary(wdjax.fit(star, MODEL, "grid"))[
            0
        ]

    lines, row = first_lines(MASSIVE)
    assert lines[0] == "age if undisturbed   {} -{} +{} Gyr".format(*rounded(*undelayed(row)))
    assert f"older than it looks, is {row['p_delayed']:.0%}" in " ".join(lines)
    lines, row = first_lines(LIGHT)
    assert lines[0].split()[:3] == ["older", "than", lower_limit(row["total_age_lower_limit"])]


def test_so_do_the_table_and_the_plot():
    results = [wdjax.fit(star, MODEL, "grid") for star in (MASSIVE, LIGHT)]
    massive, light = (wdjax.summary(result)[0] for result in results)
    limit = f"$>{lower_limit(light['total_age_lower_limit'])}$"
    age = "${0}^{{+{2}}}_{{-{1}}}$".format(*rounded(*undelayed(massive)))
    table = wdjax.latex(results)
    assert rf"& \dots & {age} & {massive['p_delayed']:.2f} &" in table
    assert f"& {limit} &" in table
    assert "und}" not in wdjax.latex(wdjax.fit(MASSIVE, paper(), "grid"))

    titles = [wdjax.plot.posteriors(result).axes[2].get_title() for result in results]
    assert titles[0].startswith(f"${rounded(*undelayed(massive))[0]}_")
    assert titles[0].endswith(f"undisturbed\n{massive['p_delayed']:.0%} delayed")
    assert titles[1].startswith(limit)


def test_a_lower_limit_is_rounded_down():
    assert [lower_limit(value) for value in (0.2489, 2.19, 10.9)] == ["0.24", "2.1", "10"]
