#!/bin/sh
# The `pird` command, for the kit or the release that this file is in.
set -eu
export PIRD_FOLDER="$PWD"
cd "$(dirname "$(readlink -f "$0")")"
exec python3 -B -m board "$@"
