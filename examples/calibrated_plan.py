"""From files of climate and cases to a calibrated optimal plan, with its uncertainty.

The files are made up here, with a habitat of 3e7 and 30% of infections reported.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import malariajax as mj

mj.configure()
district = mj.preset("district")


def make_up(file):
    months = pd.date_range("2015-01-01", "2020-12-01", freq="MS")
    season, draw = np.cos(np.arange(72) * np.pi / 6), np.random.default_rng(0)
    rain = (130 - 100 * season) * draw.uniform(0.7, 1.3, 72)
    table = pd.DataFrame({"date": months, "temp_c": 22 + season, "rain_mm_month": rain})
    table.to_csv(file, index=False)
    climate = mj.read_climate(file)
    truth = district.with_grid(times=(climate.edges - climate.edges[0]).astype(float))
    truth = truth.with_parameters(habitat=3e7).with_climate(climate)
    means = 0.3 * np.asarray(mj.simulate(truth).outputs["infections"])
    table.assign(cases=draw.negative_binomial(30, 30 / (30 + means))).to_csv(file, index=False)


with tempfile.TemporaryDirectory() as folder:
    file = Path(folder) / "district.csv"
    make_up(file)
    climate, cases = mj.read_climate(file), mj.read_cases(file, start="2017-01-01")

fit = mj.calibrate(district, cases, ["habitat"], climate=climate, spin_up=731)
print("Habitat:", fit.values["habitat"], fit.intervals["habitat"], *fit.warnings[0])

# Plan the next three years from where the fitted epidemic stands, under the usual seasons.
draws = fit.table(20, states_on="2021-01-01")
future = district.with_climate(climate.fit(harmonics=2), "2021-01-01")
future = future.with_initial_state(**draws[list(district.state_names)])
plans = mj.solve(future.with_parameters(habitat=draws.habitat))
print(f"The best plan costs {plans.objective.min():,.0f} to {plans.objective.max():,.0f}.")
