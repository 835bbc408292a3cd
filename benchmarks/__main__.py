import sys

from benchmarks import (
    cox,
    estimators,
    growth,
    jackknife,
    large,
    models,
    notebook,
    permutation,
    psi,
    ready,
    screen,
    small,
    stack,
    starts,
    steps,
    studies,
    sweep,
    wide,
    wild,
)

BENCHMARKS = {
    "notebook": notebook.run,
    "sweep": sweep.run,
    "trials": studies.run_trials,
    "grid": studies.run_grid,
    "doubly_robust": studies.run_doubly_robust,
    "calibrate": studies.run_calibrate,
    "planning": studies.run_planning,
    "external": studies.run_external,
    "screen": screen.run,
    "batch": sweep.run_batch,
    "gpu": sweep.run_gpu,
    "estimators": estimators.run,
    "large": large.run,
    "stack": stack.run,
    "ready": ready.run,
    "steps": steps.run,
    "psi": psi.run,
    "jackknife": jackknife.run,
    "wild": wild.run,
    "permutation": permutation.run,
    "small": small.run,
    "cox": cox.run,
    "survival": cox.run_curves,
    "models": models.run,
    "periods": models.run_periods,
    "kernels": growth.run_kernels,
    "growth": growth.run,
    "parameters": wide.run_own,
    "wide": wide.run,
    "starts": starts.run,
    "sweep_memory": sweep.run_memory,
}

if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
    sys.exit(f"Unknown benchmark {', '.join(sorted(unknown))}. Choose from: {' '.join(BENCHMARKS)}")
for name in sys.argv[1:] or BENCHMARKS:
    BENCHMARKS[name]()
