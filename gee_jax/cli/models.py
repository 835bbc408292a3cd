"""The functions that `gee-jax fit --model` offers. The help reads this too, so it imports nothing."""

MODELS = (
    "gee",
    "glm",
    "gee3",
    "clogit",
    "cox",
    "augmented_gee",
    "cluster_weighted_gee",
    "paired_gee",
    "dropout_gee",
    "ordinal_gee",
    "multinomial_gee",
)
