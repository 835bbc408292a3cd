"""Ready regression blocks, for `gj.fit`, `gj.stack` and `gj.Study`. Each starts from the data."""

from gee_jax.equations.aft import AFT
from gee_jax.equations.balance import Balance
from gee_jax.equations.beta import Beta
from gee_jax.equations.cox import Cox
from gee_jax.equations.multinomial import Multinomial
from gee_jax.equations.quantile import Quantile
from gee_jax.equations.robust import Robust
from gee_jax.equations.tobit import Tobit

__all__ = ["AFT", "Balance", "Beta", "Cox", "Multinomial", "Quantile", "Robust", "Tobit"]
