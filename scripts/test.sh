#!/usr/bin/env bash
# Sets up .venv and runs all the tests.
source "$(dirname "$0")/_environment.sh" test
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
# Compiling takes most of the time, so the workers share programs for the length of this run.
export JAX_COMPILATION_CACHE_DIR=$scratch/cache JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.05
export OPENBLAS_NUM_THREADS=1 MPLBACKEND=Agg
unset PYTHONDONTWRITEBYTECODE
python -c 'import rbfx; print("Stencil solver:", rbfx.stencil_backend())'

run() { python -m pytest -q -p no:cacheprovider "$@"; }
beside() {
  local status=0
  echo "The laws, with every shape annotation checked"
  run property_tests --jaxtyping-packages=rbfx,beartype.beartype || status=1
  echo "The pure JAX solver"
  RBFX_BACKEND=jax run tests/core/test_discretize.py tests/core/test_shape_rules.py || status=1
  return $status
}
beside >"$scratch/log" 2>&1 &
status=0
run -n auto --maxprocesses 4 --dist worksteal tests rbfx || status=1
wait $! || status=1
cat "$scratch/log"
exit $status
