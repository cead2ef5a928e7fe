#!/usr/bin/env bash
# Sets up .venv and runs all the tests.
source "$(dirname "$0")/_environment.sh" test
# Many tests compile the same few programs, so the workers share them for the length of this run.
cache=$(mktemp -d)
trap 'rm -rf "$cache"' EXIT
export JAX_COMPILATION_CACHE_DIR=$cache JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.05
export OPENBLAS_NUM_THREADS=1 MPLBACKEND=Agg
test() { python -m pytest -q -n auto --maxprocesses 4 --dist loadfile "$@"; }

python -c 'import rbfx; print("Stencil solver:", rbfx.stencil_backend())'
test tests rbfx
echo "The laws, with every shape annotation checked"
test property_tests --jaxtyping-packages=rbfx,beartype.beartype
echo "The pure JAX solver"
RBFX_BACKEND=jax test tests/core/test_discretize.py tests/core/test_shape_rules.py
