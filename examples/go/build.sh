#!/bin/sh
# Generate the stubs and build the example against Debian's gRPC packages: build.sh OUTPUT
set -eu
output=${1:?usage: build.sh OUTPUT}
here=$(cd "$(dirname "$0")" && pwd)
gopath=$(mktemp -d)
trap 'rm -r "$gopath"' EXIT
source=$gopath/src/backend
mkdir -p "$source"
cp "$here"/*.go "$source"

# The protos name no Go package, so that each backend can choose its own.
options=paths=source_relative
set -- couponry/v1/engine.proto couponry/v1/controller.proto couponry/v1/sync.proto
for file; do options="$options,M$file=backend/couponry/v1"; done
"${PYTHON:-python3}" -m grpc_tools.protoc -I "$here/../../proto" \
  --go_out="$options:$source" --go-grpc_out="$options:$source" "$@"

GO111MODULE=off CGO_ENABLED=0 GOPATH="$gopath:/usr/share/gocode" go build -o "$output" backend
