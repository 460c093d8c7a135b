#!/bin/sh
# Write new keys, a database password and a certificate: make-secrets.sh [FOLDER]
# Give the servers' certificate another year, and change nothing else: --renew [FOLDER]
set -eu
renew=false
if [ "${1:-}" = --renew ]; then
  renew=true
  shift
fi
folder=${1:-$(dirname "$0")/secrets}

certify_servers() {
  openssl req -x509 -days 365 -subj "/CN=couponry" -key tls.key -out tls.crt \
    -CA ca.crt -CAkey ca.key -addext "basicConstraints=critical,CA:FALSE" \
    -addext "subjectAltName=DNS:couponry,DNS:couponry-engine,DNS:couponry-controller,DNS:couponry-envoy,DNS:localhost,IP:127.0.0.1"
}

if $renew; then
  cd "$folder"
  certify_servers
  echo "Renewed $folder/tls.crt; restart the servers"
  exit
fi

# The folder keeps other users out, and one that exists is never overwritten.
if [ -e "$folder" ]; then
  echo "$folder exists; move it away to make new secrets" >&2
  exit 1
fi
mkdir -m 700 "$folder"
cd "$folder"

for role in backend engine operator monitor; do
  openssl rand -hex 24 >"$role.key"
done

password=$(openssl rand -hex 24)
echo "POSTGRES_PASSWORD=$password" >postgres.env
echo "COUPONRY_STORE=postgresql://couponry:$password@postgres/couponry" >ledger.env

for key in ca.key tls.key; do
  openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out $key
done
openssl req -x509 -days 3650 -subj "/CN=Couponry authority" -key ca.key -out ca.crt \
  -addext "keyUsage=critical,keyCertSign,cRLSign"
certify_servers

# Compose mounts each file with its mode, and the containers run as other users.
chmod 644 ./*
chmod 600 ca.key
echo "Wrote keys and certificates to $folder"
