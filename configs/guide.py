"""Runs the sweeps behind "Which correction should I use?", draws its picture and prints its tables.

python configs/guide.py [--out DIR] [--finished]
"""

import argparse
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

HERE = Path(__file__).parent
BAND = (4, 6)
TRIALS = ("which_correction", "which_correction_permutation")
STACKS = ("which_correction_stacks", "which_correction_permuted_stacks")
PERMUTED = (5000, 2000, 400)  # replicates by case; of power, only the mean over 48 designs is shown


def sweep(name: str, out: Path, *options: str) -> pd.DataFrame:
    """A run that is there is only completed."""
    command = [sys.executable, "-m", "gee_jax", "simulate", str(HERE / f"{name}.toml"), "--out", str(out / name)]
    subprocess.run([*command, *options], stdout=subprocess.DEVNULL, check=True)
    return read(name, out)


def read(name: str, out: Path) -> pd.DataFrame:
    summary = pd.read_csv(out / name / "summary.csv").eval("percent = 100 * rejection")
    return summary.replace({"method": {"permutation(199)": "permutation"}})


def run(out: Path) -> None:
    for name in (*TRIALS[:1], *STACKS):
        sweep(name, out)
    rows = sweep(TRIALS[1], out, "--replicates", str(min(PERMUTED)))
    for case, replicates in enumerate(PERMUTED):
        chosen = (f"--scenario={name}" for name in rows.loc[rows["case"] == case, "scenario"])
        sweep(TRIALS[1], out, "--replicates", str(replicates), *chosen)


def span(percent: pd.Series) -> str:
    return f"{percent.min():.1f}–{percent.max():.1f}"


def markdown(frame: pd.DataFrame) -> str:
    rows = [frame.columns, ["---"] * frame.shape[1], *frame.astype(str).to_numpy()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def draw(panels: dict[str, pd.DataFrame], methods: list[str], path: Path) -> None:
    figure, axes = plt.subplots(1, len(panels), sharex=True, sharey=True, figsize=(10, 3.8), layout="constrained")
    for ax, (title, rows) in zip(axes, panels.items(), strict=True):
        rows = rows[rows["method"].isin(methods)]
        places = rows["method"].map(methods.index) + np.random.default_rng(0).uniform(-0.25, 0.25, len(rows))
        ax.axvspan(*BAND, color="0.9")
        ax.scatter(rows["percent"], places, s=11, alpha=0.6, linewidths=0, color="#1f5fa8")
        ax.set_title(title, fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_xscale("log")
    axes[0].set_xticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
    axes[0].set_yticks(range(len(methods)), methods)
    axes[0].invert_yaxis()
    figure.supxlabel("True hypotheses that a 5% test rejects, in percent. The band is 4 to 6.", fontsize="medium")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/guide"))
    parser.add_argument("--finished", action="store_true", help="only read the runs that are there")
    arguments = parser.parse_args()
    if not arguments.finished:
        run(arguments.out)
    trials, stacks = (
        pd.concat((read(name, arguments.out) for name in own), ignore_index=True) for own in (TRIALS, STACKS)
    )
    trials["fewest"] = (trials["clusters"] * trials["treated"]).round().astype(int)
    enough = trials.query("fewest >= 3")
    equal, unequal, effect = (enough[enough["case"] == case] for case in range(3))
    sizes = stacks.query("signal == 0")
    panels = {"Trials, equal variances": equal, "Trials, unequal variances": unequal, "Stacks": sizes}
    draw(panels, [*trials["method"].unique(), "md_stack/welch"], HERE.parent / "docs" / "which-correction.png")

    def by_method(rows: pd.DataFrame) -> "pd.core.groupby.SeriesGroupBy":
        return rows.groupby("method", sort=False)["percent"]

    columns = {
        "Equal variances": by_method(equal).agg(span),
        "Of those, within 4–6": by_method(equal).agg(lambda each: f"{each.between(*BAND).sum()} of {len(each)}"),
        "Unequal variances": by_method(unequal).agg(span),
        "Two treated clusters": by_method(trials.query("fewest < 3 and case == 0")).agg(span),
        "Mean power": by_method(effect.query("estimator == 'independence'")).mean().round().astype(int),
    }
    print(markdown(pd.DataFrame(columns).reset_index()), end="\n\n")
    power = stacks.query("signal == 1")["percent"].to_numpy()
    cells = sizes.assign(cell=[f"{size:.1f} ({each:.0f})" for size, each in zip(sizes["percent"], power, strict=True)])
    print(markdown(cells.pivot_table("cell", "design", "method", "first", sort=False).reset_index()), end="\n\n")
    chosen = equal[equal["method"].isin(["sandwich/fg", "auto", "kc_stack/welch", "wild", "permutation"])]
    arms = chosen.assign(
        arms=chosen["fewest"].astype(str) + " and " + (chosen["clusters"] - chosen["fewest"]).astype(str)
    )
    print(markdown(arms.pivot_table("percent", "arms", "method", span, sort=False).reset_index()), end="\n\n")
    print(
        "Most failures, in percent:",
        (100 * equal.eval("failed / replicates")).groupby(equal["estimator"]).max().to_dict(),
    )


if __name__ == "__main__":
    main()
