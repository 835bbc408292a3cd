"""Three estimators in one study, beside a study for each."""

from benchmarks.harness import Work, compare, measure


def studies(together: bool) -> Work:
    import gee_jax as gj

    models = {
        "independence": gj.models.GLM("poisson"),
        "exchangeable": gj.models.GEE("poisson", corr="exchangeable"),
        "cluster-weighted": gj.models.ClusterWeightedGEE("poisson"),
    }
    scenarios = {"trial": {"family": "poisson", "size_cv": 0.5, "intercept": 1.0}}
    parts = [models] if together else list(models.values())
    each = [
        gj.Study(gj.generators.cluster_trial, part, {"arm": gj.Target([0, 1])}, ["kc/fg"], scenarios) for part in parts
    ]
    return lambda: [rate for study in each for rate in study.run(20_000, progress=False).summary().frame["rejection"]]


def run() -> None:
    title = "Three estimators on the same 20,000 trials"
    compare(
        title, measure(studies, True, repeats=2), "three studies", measure(studies, False, repeats=2), compiles=True
    )
