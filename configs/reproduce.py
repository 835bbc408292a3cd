"""Runs the papers' studies and compares each published figure with ours.

python configs/reproduce.py [--guide FILE] [--replicates N] [--out DIR] [STUDY ...]
"""

import argparse
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent
PAPERS = ("fay_graubard", "andraca", "ristl", "yan_fine", "stephens")
ROUNDING = 0.0005


def published(replicates: int) -> pd.DataFrame:
    """A row per printed figure. The tolerance is three Monte Carlo errors of the difference, plus rounding."""
    cells = []
    for study, table in tomllib.loads((HERE / "published" / "figures.toml").read_text("utf-8")).items():
        noise = 3 * np.sqrt(1 / table["replicates"] + 1 / replicates)
        for row, values in table["figures"].items():
            figures = dict(zip(table["columns"], values, strict=True))
            sd = figures.get("empirical_sd sandwich/normal", np.nan)
            for column, value in figures.items():
                rate = np.clip(value, 0.01, 0.99)
                margins = {"mean_estimate": noise * sd, "empirical_sd": noise * sd / 2**0.5, "mean_se": 0.05 * value}
                tolerance = margins.get(column.split()[0], noise * np.sqrt(rate * (1 - rate))) + ROUNDING
                cells.append((study, *row.split(), *column.split(), value, tolerance, row in table["doubtful"]))
    names = ["study", "scenario", "target", "measure", "method", "published", "tolerance", "doubtful"]
    return pd.DataFrame(cells, columns=names).dropna()


def compare(summaries: dict[str, pd.DataFrame], replicates: int) -> pd.DataFrame:
    keys = ["study", "scenario", "target", "method"]
    columns = [*keys[1:], *published(replicates)["measure"].unique()]
    ours = pd.concat(frame[columns].assign(study=study) for study, frame in summaries.items())
    cells = published(replicates).merge(ours.melt(keys, var_name="measure", value_name="ours"), how="left")
    cells = cells[cells["study"].isin(summaries)]
    return cells.assign(within=(cells["ours"] - cells["published"]).abs() <= cells["tolerance"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help="the default is all")
    parser.add_argument("--guide", help="the GUIDE data, for fay_graubard_guide")
    parser.add_argument("--replicates", type=int, default=10_000)
    parser.add_argument("--out", type=Path, default=Path("runs/papers"))
    args = parser.parse_args()

    summaries, began = {}, time.monotonic()
    for study in args.studies or sorted(path.stem for path in HERE.glob("*.toml") if path.name.startswith(PAPERS)):
        if study == "fay_graubard_guide" and not args.guide:
            print("fay_graubard_guide: skipped, since it needs --guide FILE")
            continue
        command = [sys.executable, "-m", "gee_jax", "simulate", str(HERE / f"{study}.toml"), "--no-cache"]
        command += ["--replicates", str(args.replicates), "--out", str(args.out / study)]
        command += ["--data", args.guide] if study == "fay_graubard_guide" else []
        started = time.monotonic()
        if subprocess.run(command, stdout=subprocess.DEVNULL).returncode:
            return 2
        print(f"{study}: {time.monotonic() - started:.0f} s", flush=True)
        summaries[study] = pd.read_csv(args.out / study / "summary.csv")

    cells = compare(summaries, args.replicates)
    cells.to_csv(args.out / "comparison.csv", index=False)
    print(cells.groupby(["doubtful", "study"])["within"].agg(cells="size", within="sum").to_string())
    print("\nMisses:\n" + cells[~cells["within"]].drop(columns="within").round(4).to_string(index=False))
    trusted = cells.loc[~cells["doubtful"], "within"]
    print(f"\n{trusted.sum()} of {len(trusted)} cells not marked doubtful agree, in {time.monotonic() - began:.0f} s")
    return int(trusted.sum() < 0.97 * len(trusted))


if __name__ == "__main__":
    sys.exit(main())
