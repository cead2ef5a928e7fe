# Sourced with a list of extras: makes .venv in the clone, installs rbfx there and activates it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
python=${PYTHON:-python3}
venv=${RBFX_VENV:-.venv}
"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
  { echo "rbfx needs Python 3.11 or later. Name one, as in: PYTHON=python3.13 $0" >&2; exit 1; }
[ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
source "$venv/bin/activate"
echo "Installing rbfx[$1] into $venv" >&2
python -m pip install --quiet --disable-pip-version-check --editable ".[$1]"
