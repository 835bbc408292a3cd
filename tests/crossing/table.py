"""What works with what. The tests beside this file hold the product to it, and the manual's page is made from it.

Run `python -m tests.crossing.table` to write that page again.
"""

from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "what-works.md"

BLOCKS = {
    "custom": "`CustomRegression`",
    **{name.lower(): f"`equations.{name}`" for name in ("Quantile", "Robust", "Tobit", "AFT", "Beta", "Balance")},
    "multinomial": "`equations.Multinomial`",
    "cox_block": "`equations.Cox`",
    "chain": "A `Regression` that reads a fitted mean",
}
MODELS = {
    "gee": "`gee`",
    "nested": '`gee(corr="nested")`',
    "car1": '`gee(corr="car1")`',
    **{name: f'`gee(corr="{name}")`' for name in ("mmrm", "decay", "cohort")},
    "negative_binomial": '`gee(family="negative_binomial")`',
    "glm": "`glm`",
    "firth": "`glm(firth=True)`",
    "gee3": "`gee3`",
    "ordinal_gee": "`ordinal_gee`",
    "multinomial_gee": "`multinomial_gee`",
    "clogit": "`clogit`",
    "cox": "`cox`",
    "augmented_gee": "`augmented_gee`",
    "cluster_weighted_gee": "`cluster_weighted_gee`",
    "paired_gee": "`paired_gee`",
    "dropout_gee": "`dropout_gee`",
    "stack": "A `Regression` with estimated weights",
    **BLOCKS,
    "moments": "`Moments`",
    "steps": "An `Equation` with steps",
    "psi": "`from_psi`",
}
WITHOUT_A_FORMULA = {"moments", "steps", "psi"}
GEES = {"gee", "nested", "car1", "mmrm", "decay", "cohort", "negative_binomial", "glm", "firth"}
WITH_AN_OFFSET = set(BLOCKS) - {"multinomial", "cox_block"}
ALL, FORMULAS = set(MODELS), set(MODELS) - WITHOUT_A_FORMULA

# Each with its heading, and the models that it applies to.
QUESTIONS = {
    "anova": ("`anova`", FORMULAS),
    "effects": ("`means`, `effects`", FORMULAS - {"clogit", "cox", "paired_gee", "stack", "cox_block", "chain"}),
    "pool": ("`pool`", ALL),
    "whole_stack": ("`kc_stack`, `md_stack`", ALL),
    "cr2": ("`cr2`", GEES),
    "pooled": ("`pan`, `gosho`, `wang_long`", GEES - {"glm", "firth"}),
    "designs": ("`NeweyWest`, `Stratified`", ALL),
    "wild": ("`wild_test`", ALL),
}
FEATURES = {
    "weights": ("Sampling weights", GEES - {"firth"} | {"cox", *BLOCKS}),
    "offset": ("Offset", GEES | {"gee3", "cluster_weighted_gee", "dropout_gee", "stack"} | WITH_AN_OFFSET),
    "trials": ("Trials", GEES - {"negative_binomial"} | {"clogit", "dropout_gee", "stack", "chain"}),
    "missing": ("Missing rows dropped", FORMULAS - {"dropout_gee", "stack", *BLOCKS}),
    "spline": ("Splines", FORMULAS),
    "multiway": ("Multiway clusters", {"glm", "firth", "cox", "stack", "multinomial_gee", "steps", "psi", *BLOCKS}),
    "saved": ("Pickle", ALL),
    "study": ("`Study`", ALL - {"dropout_gee", "psi"}),
}
# The questions that a feature takes away.
CLASHES = {
    "weights": {"cr2", "pooled"},
    "multiway": {"whole_stack", "cr2", "pooled", "designs", "wild"},
    "study": {"anova", "effects", "pool"},
}


def works(model, feature, question):
    return model in QUESTIONS[question][1] and question not in CLASHES.get(feature, ())


def cell(model, column, own):
    if column == "multiway" and model in ("gee", "ordinal_gee", "multinomial_gee"):
        return "under independence"
    return "yes" if model in own else "no"


def grid(columns):
    lines = [["Model", *(heading for heading, _ in columns.values())], ["---"] * (len(columns) + 1)]
    lines += [
        [title, *(cell(name, column, own) for column, (_, own) in columns.items())] for name, title in MODELS.items()
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def page():
    clashes = (
        f"| {FEATURES[feature][0]} | {'; '.join(title for name, (title, _) in QUESTIONS.items() if name in lost)} |"
        for feature, lost in CLASHES.items()
    )
    return "\n".join(
        [
            "# What works with what",
            "",
            'A "no" is refused with the reason. The tests hold the product to these tables.',
            "",
            "## Questions",
            "",
            grid(QUESTIONS),
            "",
            "## Features",
            "",
            grid(FEATURES),
            "",
            "Every question works with every feature that its model has, except for these:",
            "",
            "| With | There is no |",
            "|---|---|",
            *clashes,
            "",
            "- `model`, `mbn`, `satterthwaite` and `hotelling` need the model's variance, so no sampling weights.",
            "- `pan`, `gosho` and `wang_long` need `time`, and the same visits in every cluster.",
            "- `permutation_test` applies to all but `from_psi`, multiway clusters and pickles.",
            "- `icc` applies to GEEs and GLMs, and `subgroups` to a lone regression or Cox model.",
            "- A block takes sampling weights as `weights=`. Without weights a `Regression` has `cr2`, as `gee` does.",
            "- In a `Study`, write an effect as `gj.Effect` or a block, and give every knot of a spline.",
            "",
        ]
    )


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
