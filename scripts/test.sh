#!/usr/bin/env bash
# Sets up .venv and runs all the tests. Arguments go to pytest in their place, as in -m "not slow".
source "$(dirname "$0")/_environment.sh" test
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
# Compiling takes most of the time, so the workers share programs for the length of this run.
export JAX_COMPILATION_CACHE_DIR=$scratch/cache JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.05
# And the tests' own small programs are not optimised. XLA's flags come and go between releases.
for flag in backend_optimization_level=0 cpu_use_fusion_emitters=false cpu_parallel_codegen_split_count=1; do
  if (XLA_FLAGS=--xla_$flag python -c 'import jax; jax.devices()'; exit $?) 2>/dev/null; then
    export XLA_FLAGS="${XLA_FLAGS:-} --xla_$flag"
  fi
done
export OPENBLAS_NUM_THREADS=1 MPLBACKEND=Agg
unset PYTHONDONTWRITEBYTECODE
python -c 'import platform, jax, rbfx
print(f"Python {platform.python_version()}, JAX {jax.__version__}, {rbfx.stencil_backend()} solver")'

# Two workers fit in 4 GiB.
run() { python -m pytest -q -p no:cacheprovider -n auto --maxprocesses 2 --dist worksteal "$@"; }
if [ $# -gt 0 ]; then
  run "$@"
  exit
fi
status=0
run tests rbfx || status=1
echo "The pure JAX solver"
RBFX_BACKEND=jax run tests/core/test_discretize.py tests/core/test_shape_rules.py || status=1
echo "The laws, with every shape annotation checked"
run property_tests --jaxtyping-packages=rbfx,beartype.beartype || status=1
exit $status
