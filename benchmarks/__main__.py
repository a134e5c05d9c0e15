"""Run the benchmarks, or those named, on a machine that is doing nothing else."""

import argparse
import importlib
import os

PARTS = (
    "gradients",
    "sampling",
    "startup",
    "scaling",
    "subjects",
    "options",
    "families",
    "search",
    "over_time",
    "communities",
    "networks",
)
BESIDE_A_COMMIT = ("startup", "regressions")

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("parts", nargs="*", choices=(*PARTS, "regressions", "maps"))
parser.add_argument("--against", metavar="COMMIT", help="the commit that startup and regressions time too")
arguments = parser.parse_args()
chosen = arguments.parts or PARTS
if arguments.against and not set(chosen) & set(BESIDE_A_COMMIT):
    parser.error("--against applies only to the parts startup and regressions")
if "regressions" in chosen and not arguments.against:
    parser.error("the part regressions needs --against")

# One thread for every contestant. These are read when the libraries load.
os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "JAX_ENABLE_X64": "1"}
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
for part in chosen:
    options = {"against": arguments.against} if part in BESIDE_A_COMMIT else {}
    table = importlib.import_module(f"benchmarks.{part}").run(**options)
    print(f"\n{part}\n{table.to_string(float_format='{:.4g}'.format, na_rep='')}", flush=True)
