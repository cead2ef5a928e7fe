# Sourced with an extra's name: makes .venv in the clone, installs rbfx there and activates it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
python=${PYTHON:-python3}
venv=${RBFX_VENV:-.venv}
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
  { echo "rbfx needs Python 3.11 or later. Name one, as in: PYTHON=python3.13 $0" >&2; exit 1; }
[ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
source "$venv/bin/activate"
# The extra `dev` includes the others. An install lasts until the build's own files change.
build=$(cat pyproject.toml setup.py rbfx/_runtime/csrc/* | cksum)
if ! grep -qsxF "$build" "$venv/installed-$1" "$venv/installed-dev"; then
  echo "Installing rbfx[$1] into $venv, which takes a few minutes" >&2
  python -m pip install --quiet --disable-pip-version-check --editable ".[$1]"
  echo "$build" >"$venv/installed-$1"
fi
