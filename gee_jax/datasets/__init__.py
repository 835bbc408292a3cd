"""Small public data sets for examples. Each comes from another package, with its columns renamed."""

from importlib import resources as _resources

import pandas as _pd

from gee_jax.errors import choose as _choose

__all__ = ["credit", "load", "names"]

_CREDITS = {
    "actg175": "CD4 counts in the trial ACTG 175 of zidovudine (ZDV), didanosine (ddI) and zalcitabine (ddC) (Hammer "
    "et al., 1996). Four columns of ACTG175 in lifelines (MIT), which is also in R's speff2trial.",
    "awards": "Who earned Israel's matriculation certificate in 2001, in 39 schools that were randomised to cash "
    "awards or none (Angrist and Lavy, 2009). Seven columns of AchievementAwardsRCT in R's clubSandwich (GPL-3), with "
    "the prior score rounded to two decimals.",
    "epil": "Seizure counts in a trial of progabide (Thall and Vail, 1990). From epil in R's MASS (GPL-2 or GPL-3).",
    "rat_pups": "Birth weights in 27 litters whose mothers were assigned to doses (Pinheiro and Bates, 2000). From "
    "RatPupWeight in R's nlme (GPL-2 or later).",
    "respiratory": "Respiratory status at four visits in a two-centre trial. From respiratory in R's geepack (GPL-3 or "
    "later).",
}


def names() -> list[str]:
    """Lists the example data sets.

    Returns:
        The names that `load` accepts.

    Examples:
        >>> import gee_jax as gj
        >>> gj.datasets.names()
        ['actg175', 'awards', 'epil', 'rat_pups', 'respiratory']
    """
    return list(_CREDITS)


def load(name: str) -> _pd.DataFrame:
    """Loads an example data set.

    Args:
        name: `"actg175"`, `"awards"`, `"epil"`, `"rat_pups"` or `"respiratory"`.

    Returns:
        A new DataFrame. Its `attrs["credit"]` says where it comes from.

    Examples:
        >>> import gee_jax as gj
        >>> list(gj.datasets.load("epil").columns)
        ['patient', 'period', 'seizures', 'progabide', 'baseline', 'age']
    """
    name = _choose("data set", name, {each: each for each in _CREDITS})
    with _resources.files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        table = _pd.read_csv(file)
    table.attrs["credit"] = credit(name)
    return table


def credit(name: str) -> str:
    """Describes an example data set.

    Args:
        name: One of `names()`.

    Returns:
        What it holds, its source and its licence.

    Examples:
        >>> import gee_jax as gj
        >>> gj.datasets.credit("epil")
        "Seizure counts in a trial of progabide (Thall and Vail, 1990). From epil in R's MASS (GPL-2 or GPL-3)."
    """
    return _choose("data set", name, _CREDITS)
