#!/usr/bin/env bash
# Install the Debian packages that are missing: debian.sh PACKAGE...
set -euo pipefail
if ! dpkg --status "$@" >/dev/null 2>&1; then
  as_root=(env DEBIAN_FRONTEND=noninteractive)
  [ "$(id -u)" = 0 ] || as_root=(sudo "${as_root[@]}")
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" apt-get install -y -qq --no-install-recommends "$@" >/dev/null
fi
