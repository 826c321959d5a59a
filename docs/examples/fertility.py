"""Fit a cubic to every country's fertility rate in one call, gaps and all.

The data are the World Bank's, as shipped with statsmodels.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from statsmodels.datasets import fertility

import lsq_xp as lsq

# Four full records of different shapes, then four with gaps.
PICTURED = [
    "Brazil",
    "India",
    "Niger",
    "United States",
    "Singapore",
    "Serbia",
    "Kosovo",
    "Seychelles",
]


def load_rates() -> pd.DataFrame:
    """Births per woman: a row per country, a column per year, NaN where there is no figure."""
    table = fertility.load_pandas().data.set_index("Country Name")
    return table.filter(regex=r"^\d{4}$").rename(columns=int)


def print_summary(rates: pd.DataFrame, fit: lsq.Fit) -> None:
    print(
        f"{len(rates)} countries, {rates.columns[0]} to {rates.columns[-1]}, "
        f"{rates.isna().to_numpy().mean():.0%} of the figures missing"
    )
    for status, count in zip(*np.unique(fit.status, return_counts=True), strict=True):
        print(f"  {count:3} {lsq.Status(status).name}")

    has_scatter = fit.ok & (fit.dof > 0)
    scatter = np.sqrt(fit.rss[has_scatter] / fit.dof[has_scatter])
    print(f"Median scatter about the cubic: {np.median(scatter):.2f} births per woman")

    # A cubic says little outside its data, so rank only countries observed at both ends.
    start, end = 1965, 2005
    observed = fit.ok & rates[[start, end]].notna().all(axis=1).to_numpy()
    fitted = pd.DataFrame(fit(np.array([start, end])), rates.index, [start, end])[observed]
    print(f"Largest fitted falls from {start} to {end}:")
    for country in (fitted[start] - fitted[end]).nlargest(3).index:
        print(f"  {country}: {fitted.at[country, start]:.1f} to {fitted.at[country, end]:.1f}")


def draw(rates: pd.DataFrame, fit: lsq.Fit) -> Figure:
    years = rates.columns.to_numpy()
    curves, bands = fit(years), 2 * fit.band(years)

    figure = Figure(figsize=(12, 6), layout="constrained")
    for axes, country in zip(figure.subplots(2, 4, sharex=True).flat, PICTURED, strict=True):
        row = rates.index.get_loc(country)
        data, curve, band = rates.loc[country], curves[row], bands[row]
        axes.plot(years, data, ".", color="0.15", markersize=4, zorder=3, label="data")
        axes.plot(years, curve, label="cubic")
        axes.fill_between(years, curve - band, curve + band, alpha=0.25, label="2 standard errors")
        # Scale to the data: far from them the band grows without bound.
        margin = 0.3 * (data.max() - data.min())
        axes.set_ylim(max(data.min() - margin, 0), data.max() + margin)
        axes.set_title(f"{country} ({data.count()} years)", fontsize=11)
        axes.spines[["top", "right"]].set_visible(False)

    figure.axes[0].legend(frameon=False)
    figure.suptitle(f"Fertility rates of {len(rates)} countries in one fit ({len(PICTURED)} shown)")
    figure.supxlabel("year", fontsize=11)
    figure.supylabel("births per woman", fontsize=11)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "picture",
        nargs="?",
        type=Path,
        default=Path("build/fertility.png"),
        help="where to save the picture (default: %(default)s)",
    )
    picture = parser.parse_args().picture

    rates = load_rates()
    fit = lsq.fit(rates.columns.to_numpy(), rates.to_numpy(), lsq.Chebyshev(3))

    print_summary(rates, fit)
    picture.parent.mkdir(parents=True, exist_ok=True)
    draw(rates, fit).savefig(picture, dpi=120)
    print(f"Saved {picture}")


if __name__ == "__main__":
    main()
