from gee_jax.cli.main import main

main()
