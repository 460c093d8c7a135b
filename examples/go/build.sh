#!/bin/sh
# Build a backend with no network, against Debian's gRPC packages: build.sh OUTPUT [FOLDER]
# With Go modules, `go mod tidy && go build` in its folder does the same.
set -eu
output=${1:?usage: build.sh OUTPUT [FOLDER]}
here=$(cd "$(dirname "$0")" && pwd)
gopath=$(mktemp -d)
trap 'rm -r "$gopath"' EXIT
mkdir "$gopath/src"
cp -r "$here/../../clients/go" "$gopath/src/couponry"
cp -r "${2:-$here}" "$gopath/src/backend"
GO111MODULE=off CGO_ENABLED=0 GOPATH="$gopath:/usr/share/gocode" go build -o "$output" backend
