#!/usr/bin/env bash
# Builds the source distribution, and from it wheels with and without a compiler, then runs each
# outside the checkout. The dependencies come from the active environment, which needs rbfx[dev].
set -euo pipefail
project=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset RBFX_BACKEND
python -m build --sdist --no-isolation --outdir . "$project" >build.log 2>&1 || { cat build.log; exit 1; }
printf 'x,y\n0,0\n1,1\n2,4\n3,9\n4,16\n' >table.csv

check() {
  local backend=$1
  shift
  env "$@" python -m pip wheel --quiet --no-deps --no-build-isolation --no-cache-dir \
    --wheel-dir "$backend-wheel" rbfx-*.tar.gz
  python -m pip install --quiet --no-deps --target "$backend" "$backend-wheel"/*.whl 2>/dev/null
  PYTHONPATH=$work/$backend python - "$backend" <<'PYTHON'
import sys
from pathlib import Path

import jax
import numpy as np
import rbfx

jax.config.update("jax_enable_x64", True)
assert Path(rbfx.__file__).parents[1].name == sys.argv[1], rbfx.__file__
assert (Path(rbfx.__file__).parent / "py.typed").exists()
assert rbfx.stencil_backend() == sys.argv[1], rbfx.stencil_backend()
basis = rbfx.Basis(shape=rbfx.LearnedShape(guard=False), degree=0)
assert rbfx.choose_shape(np.arange(10.0).reshape(1, 10, 1), basis).in_band.all()
PYTHON
  PYTHONPATH=$work/$backend XDG_CACHE_HOME=$work "$backend/bin/rbfx" interpolate table.csv \
    --grid 5 --smoothing 0 >grid.csv 2>cli.log || { cat cli.log; exit 1; }
  awk -F, 'NR == 4 && ($2 - 4) ^ 2 < 1e-12 { right = 1 } END { exit !right }' grid.csv
  echo "The wheel works with the $backend solver."
}

if command -v c++ >/dev/null; then check native; fi
check jax CC=false CXX=false
