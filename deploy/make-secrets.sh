#!/bin/sh
# Write new keys, a database password and a certificate: make-secrets.sh [FOLDER]
set -eu
folder=${1:-$(dirname "$0")/secrets}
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

certify() {
  openssl req -x509 -days 365 -noenc -newkey ec -pkeyopt ec_paramgen_curve:P-256 "$@"
}
certify -subj "/CN=Couponry authority" -keyout ca.key -out ca.crt \
  -addext "keyUsage=critical,keyCertSign,cRLSign"
certify -subj "/CN=couponry" -keyout tls.key -out tls.crt -CA ca.crt -CAkey ca.key \
  -addext "basicConstraints=critical,CA:FALSE" \
  -addext "subjectAltName=DNS:couponry,DNS:couponry-engine,DNS:couponry-controller,DNS:couponry-envoy,DNS:localhost,IP:127.0.0.1"

# Compose mounts each file with its mode, and the containers run as other users.
chmod 644 ./*
chmod 600 ca.key
echo "Wrote keys and certificates to $folder"
