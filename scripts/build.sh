#!/usr/bin/env bash
# Builds the library for the chosen server, and installs nothing.
set -euo pipefail
cd "$(dirname "$0")/.."
source scripts/lib/extension.sh

choose_server
build_extension
