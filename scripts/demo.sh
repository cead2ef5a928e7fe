#!/usr/bin/env bash
# Sets up .venv and runs the demo. Pictures go to out/.
source "$(dirname "$0")/_environment.sh" plot
python scripts/demo.py "$@"
